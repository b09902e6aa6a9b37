# Loops over n adjacent doubles, written so that compilers vectorise them. The C
# library's exp and log are a call for each value, so there are inline ones here.

from libc.stdint cimport uint64_t
from libc.string cimport memcpy


cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) \
        && !defined(GROUPPANEL_NO_DISPATCH)
    #define GROUPPANEL_WIDE __attribute__((target_clones("avx2", "default")))
    #else
    #define GROUPPANEL_WIDE
    #endif
    """
    # The return type of a function that is compiled twice, and picks AVX2 at run time.
    # FMA stays off, so both versions round alike.
    ctypedef void wide_void "GROUPPANEL_WIDE void"


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    """Return a'b for a few terms."""
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(n):
        total += a[i] * b[i]
    return total


cdef inline double long_dot(
    const double* a, const double* b, Py_ssize_t n
) noexcept nogil:
    """Return a'b. Four running sums give the compiler leave to use one vector."""
    cdef double[4] sums = [0.0, 0.0, 0.0, 0.0]
    cdef Py_ssize_t i, j
    for i in range(n // 4):
        for j in range(4):
            sums[j] += a[4 * i + j] * b[4 * i + j]
    for i in range(n - n % 4, n):
        sums[0] += a[i] * b[i]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


cdef inline void fill(double* out, double value, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = value


cdef inline void set_scaled(
    double* out, double scale, const double* a, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = scale * a[i]


cdef inline void add_scaled(
    double* out, double scale, const double* a, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += scale * a[i]


cdef inline void set_product(
    double* out, const double* a, const double* b, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = a[i] * b[i]


cdef inline void add_product(
    double* out, double scale, const double* a, const double* b, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += scale * a[i] * b[i]


cdef inline void multiply_by(double* out, const double* a, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] *= a[i]


cdef inline void add_log(double* out, const double* a, Py_ssize_t n) noexcept nogil:
    """Add log(a), for positive normal a."""
    cdef uint64_t bits, power
    cdef double mantissa, exponent, s, z
    cdef Py_ssize_t i
    for i in range(n):
        # a = mantissa * 2^exponent, with the mantissa between sqrt(1/2) and sqrt(2).
        memcpy(&bits, a + i, 8)
        bits += 0x00095F6200000000ULL
        power = (bits >> 52) | 0x4330000000000000ULL
        bits = (bits & 0x000FFFFFFFFFFFFFULL) + 0x3FE6A09E00000000ULL
        memcpy(&mantissa, &bits, 8)
        memcpy(&exponent, &power, 8)
        s = (mantissa - 1.0) / (mantissa + 1.0)
        z = s * s
        out[i] += (exponent - 4503599627371519.0) * 0.6931471805599453 + s * (
            2.0 + z * (2.0 / 3 + z * (2.0 / 5 + z * (2.0 / 7 + z * (2.0 / 9 + z * (
                2.0 / 11 + z * (2.0 / 13 + z * (2.0 / 15 + z * (
                    2.0 / 17 + z * (2.0 / 19)
                )))
            )))))
        )


cdef inline double fast_exp(double x) noexcept nogil:
    """Return exp(x) to rounding error, with x (NaN too) clipped to [-600, 600]."""
    cdef double rounder = 6755399441055744.0  # 1.5 * 2^52 leaves an integer's bits
    cdef double shifted, whole, r, r2, r4, power, middle, high
    cdef uint64_t bits
    x = x if x > -600.0 else -600.0
    x = x if x < 600.0 else 600.0
    shifted = x * 1.4426950408889634 + rounder
    memcpy(&bits, &shifted, 8)
    bits = (bits + 1023ULL) << 52
    memcpy(&power, &bits, 8)
    whole = shifted - rounder
    r = x - whole * 0.6931471803691238 - whole * 1.9082149292705877e-10
    # Taylor's series, in pairs of terms that do not wait for each other.
    r2 = r * r
    r4 = r2 * r2
    middle = (1.0 / 24 + r * (1.0 / 120)) + r2 * (1.0 / 720 + r * (1.0 / 5040))
    high = (1.0 / 40320 + r * (1.0 / 362880)) + r2 * (
        1.0 / 3628800 + r * (1.0 / 39916800) + r2 * (1.0 / 479001600)
    )
    return power * (1.0 + (r + r2 * (0.5 + r * (1.0 / 6)) + r4 * (middle + r4 * high)))
