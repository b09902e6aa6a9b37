# Arithmetic on LANES adjacent numbers, one for each unit. It is written on vectors,
# because GCC, left to itself, takes loops of so short a length apart.

cdef extern from *:
    """
    #if defined(__GNUC__)
    #if defined(__x86_64__)
    #define LANES_WIDTH 4
    #else
    #define LANES_WIDTH 2
    #endif
    typedef double lanes_vector
        __attribute__((vector_size(8 * LANES_WIDTH), aligned(8), may_alias));
    #define LANES_PREFETCH(address) __builtin_prefetch(address)
    #define LANES_INLINED __attribute__((always_inline))
    #else
    #define LANES_WIDTH 1
    typedef double lanes_vector;
    #define LANES_PREFETCH(address)
    #define LANES_INLINED
    #endif

    #define LANES_AT(x) ((lanes_vector*) (x))[u_]
    #define LANES_EACH(work) \\
        do { for (int u_ = 0; u_ < 32 / LANES_WIDTH; u_++) work; } while (0)
    #define LANES_COPY(out, a) LANES_EACH(LANES_AT(out) = LANES_AT(a) + 0.0)
    #define LANES_SET_PRODUCT(out, a, b) \\
        LANES_EACH(LANES_AT(out) = LANES_AT(a) * LANES_AT(b))
    #define LANES_ADD_PRODUCT(out, a, b) \\
        LANES_EACH(LANES_AT(out) += LANES_AT(a) * LANES_AT(b))
    #define LANES_SET_SCALED(out, x, a) LANES_EACH(LANES_AT(out) = (x) * LANES_AT(a))
    #define LANES_ADD_SCALED(out, x, a) LANES_EACH(LANES_AT(out) += (x) * LANES_AT(a))

    static CYTHON_INLINE LANES_INLINED double lanes_sum(const double* a) {
        const lanes_vector* x = (const lanes_vector*) a;
    #if LANES_WIDTH == 4
        lanes_vector sum = (x[0] + x[1]) + (x[2] + x[3]);
        sum += (x[4] + x[5]) + (x[6] + x[7]);
        return (sum[0] + sum[2]) + (sum[1] + sum[3]);
    #else
        double sum = 0.0;
        for (int u = 0; u < 32; u++) sum += ((const double*) x)[u];
        return sum;
    #endif
    }
    """
    # For an inner loop, which uses AVX2 only if it is inlined in a `wide_void` caller.
    ctypedef void inlined_void "LANES_INLINED void"

    void prefetch "LANES_PREFETCH"(const double* address) nogil
    # Adding zero stops GCC from calling a block move, which is slow at this length.
    void copy "LANES_COPY"(double* out, const double* a) nogil
    void set_product "LANES_SET_PRODUCT"(double*, const double*, const double*) nogil
    void add_product "LANES_ADD_PRODUCT"(double*, const double*, const double*) nogil
    void set_scaled "LANES_SET_SCALED"(double* out, double x, const double* a) nogil
    void add_scaled "LANES_ADD_SCALED"(double* out, double x, const double* a) nogil
    double total "lanes_sum"(const double* a) nogil

cdef enum:
    LANES = 32  # as in the C above
