# Stirling's series for the gamma function, in forms that keep their digits when the
# argument is huge. (The C library's lgamma also writes to a global.)

from libc.math cimport log, log1p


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


cdef inline double log_rising(double events, double phi) noexcept nogil:
    """Return log(Gamma(k + Y) / Gamma(k) / k^Y), for Y events and k = 1 / phi."""
    cdef double k = 1.0 / phi, product = 1.0
    cdef int j
    if events <= 12.0 and events == <int> events:
        for j in range(1, <int> events):
            product *= 1.0 + j * phi
        return log(product) if events > 1.0 else 0.0
    if k < 10.0:
        return log_gamma(k + events) - log_gamma(k) + events * log(phi)
    return (
        (k + events - 0.5) * log1p(events * phi) - events
        + _lgamma_remainder(k + events) - _lgamma_remainder(k)
    )


cdef inline double by_phi(double events, double expected, double phi) noexcept nogil:
    """Return the derivative in phi of a negative binomial's log-probability."""
    cdef double k = 1.0 / phi, gap = (events - expected) / (k + expected), by_k
    if k < 10.0:
        by_k = digamma(k + events) - digamma(k) - log1p(expected * phi) - gap
    else:
        by_k = log1p(gap) - gap + _digamma_remainder(k + events) - _digamma_remainder(k)
    return -k * k * by_k
