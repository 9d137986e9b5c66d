/* Compiles a module's `vector_body` once for each instruction set, to be chosen at run time. */

#if defined(_MSC_VER)
#define RESTRICT __restrict
#else
#define RESTRICT __restrict__
#endif

#if defined(__x86_64__) && defined(__GNUC__) && !defined(_WIN32)

/* The body takes on a caller's instruction set only if all of it is inlined there. */
#undef CYTHON_INLINE
#define CYTHON_INLINE __inline__ __attribute__((always_inline))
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

static int widest_supported(void) {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") ? 2 : 1;
}

#else

#define run_vectorised(width, job) vector_body(job)
#define widest_supported() 0

#endif
