# A module that cimports this gives one of its inline functions the C name "vector_body".

cdef extern from "_dispatch.h" nogil:
    ctypedef double* Output "double* RESTRICT"
    void run_vectorised(int width, void* job)
    int widest_supported()
