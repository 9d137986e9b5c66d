/* Compiles a module's `vector_body` once for each instruction set, to be chosen at run time. */

#if defined(_MSC_VER)
#define RESTRICT __restrict
#else
#define RESTRICT __restrict__
#endif

#if defined(__x86_64__) && defined(__GNUC__) && !defined(_WIN32)

#include <cpuid.h>

/* The body takes on a caller's instruction set only if all of it is inlined there. With a
   sanitizer's checks in each copy, that would take half an hour to compile. */
#ifndef __SANITIZE_ADDRESS__
#undef CYTHON_INLINE
#define CYTHON_INLINE __inline__ __attribute__((always_inline))
#endif
static CYTHON_INLINE void vector_body(void *job);

#define AVX2 "avx2,fma"
#define AVX512 "avx512f,avx512dq,avx512vl,fma"

__attribute__((target(AVX2))) static void with_avx2(void *job) { vector_body(job); }

__attribute__((target(AVX512))) static void with_avx512(void *job) { vector_body(job); }

static __inline__ void run_vectorised(int width, void *job) {
    if (width == 2) with_avx512(job);
    else if (width == 1) with_avx2(job);
    else vector_body(job);
}

/* __builtin_cpu_supports needs a run-time library that not every toolchain sets up. */
static int ask_processor(void) {
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE) || !(c & bit_FMA)) return 0;
    /* Which registers the system saves: 0x06 for the 256-bit ones, and 0xe6 for all. */
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if ((saved & 0x06) != 0x06 || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2)) return 0;
    return (saved & 0xe6) == 0xe6 && (b & bit_AVX512F) && (b & bit_AVX512DQ) && (b & bit_AVX512VL) ? 2 : 1;
}

/* Asking is slow in a virtual machine. Callers hold the GIL. */
static int widest_supported(void) {
    static int known = -1;
    return known < 0 ? (known = ask_processor()) : known;
}

#else

#define run_vectorised(width, job) vector_body(job)
#define widest_supported() 0

#endif
