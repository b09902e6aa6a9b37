# Stirling's series for the gamma function, in forms that keep their digits when the
# argument is huge. (The C library's lgamma also writes to a global.)

from libc.math cimport log


cdef inline double _lgamma_remainder(double x) noexcept nogil:
    """Return lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2, for x >= 10."""
    cdef double z = 1.0 / (x * x)
    return (
        1.0 / 12 - z * (1.0 / 360 - z * (1.0 / 1260 - z * (1.0 / 1680 - z * (
            1.0 / 1188 - z * (691.0 / 360360)
        ))))
    ) / x


cdef inline double _digamma_remainder(double x) noexcept nogil:
    """Return digamma(x) - log x, for x >= 10."""
    cdef double z = 1.0 / (x * x)
    return -0.5 / x - z * (
        1.0 / 12 - z * (1.0 / 120 - z * (1.0 / 252 - z * (1.0 / 240 - z * (
            1.0 / 132 - z * (691.0 / 32760)
        ))))
    )


cdef inline double log_gamma(double x) noexcept nogil:
    cdef double product = 1.0
    while 0.0 < x < 10.0:
        product *= x
        x += 1.0
    return (
        (x - 0.5) * log(x) - x + 0.9189385332046727 + _lgamma_remainder(x)
        - log(product)
    )


cdef inline double digamma(double x) noexcept nogil:
    cdef double total = 0.0
    while 0.0 < x < 10.0:
        total -= 1.0 / x
        x += 1.0
    return total + log(x) + _digamma_remainder(x)
