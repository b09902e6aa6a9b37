"""Each family's log-likelihood l of one row, and its derivatives in the index eta.

Terms free of eta are left out, and the Gaussian variance is 1. A binary y is 0 or 1. An
infinite eta that fits its row exactly gives zeros, not NaN.
"""

import numpy as np

from libc.math cimport INFINITY, M_SQRT1_2, NAN, erfc, exp, fabs, log, log1p

from grouppanel.numerics.special cimport by_phi, log_rising
from grouppanel.numerics.vectors cimport add_log, fast_exp, fill, wide_void

cdef double LARGEST_INDEX = 300.0  # whose exponential can still be squared


cdef class RowKernel:
    """A family needs `derivatives` and `weight_slope`; the rest are there for speed.

    A kernel holds its family's parameters and never changes, so threads may share it.
    """

    cdef double derivatives(
        self, double y, double eta, double* score, double* weight
    ) noexcept nogil:
        """Return l; OUT score = l' and weight = -l'', which is never negative."""
        score[0] = weight[0] = NAN
        return NAN

    cdef double weight_slope(
        self, double y, double eta, double score, double weight
    ) noexcept nogil:
        """Return the weight's derivative in a finite eta."""
        return 0.0

    cdef void expected(
        self, double y, double eta, double score, double* weight, double* skew
    ) noexcept nogil:
        """Replace the weight by its expectation, and give the skew that causes bias.

        With the mean m and the variance v of y, they are m'^2 / v and m' m'' / v.
        This default holds for a canonical link.
        """
        skew[0] = self.weight_slope(y, eta, score, weight[0])

    cdef double loglike(self, double y, double eta) noexcept nogil:
        cdef double score, weight
        return self.derivatives(y, eta, &score, &weight)

    cdef void losses(
        self,
        const double* y,
        Py_ssize_t n,
        double* eta,     # IN (n,), OUT -l, to 1e-9
        double* slopes,  # OUT (n,) -l'; or NULL, which saves a little
    ) noexcept nogil:
        cdef double score, weight
        cdef Py_ssize_t r
        for r in range(n):
            eta[r] = -self.derivatives(y[r], eta[r], &score, &weight)
            if slopes:
                slopes[r] = -score

    cdef double add_up(
        self, const double* y, const double* eta, Py_ssize_t n, double* scores,
        double* weights,
    ) noexcept nogil:
        """Return the sum of l over n rows; OUT their `derivatives`."""
        cdef double total = 0.0
        cdef Py_ssize_t t
        for t in range(n):
            total += self.derivatives(y[t], eta[t], scores + t, weights + t)
        return total

    cdef void add_at_shifts(
        self,
        const double* y,
        const double* base,    # (n_rows,)
        Py_ssize_t n_rows,
        const double* shifts,  # (n_points,)
        Py_ssize_t n_points,
        double* scores,        # OUT (n_rows, n_points) l'
        double* totals,
        double* scratch,       # (3, n_points) and (n_rows,)
    ) noexcept nogil:
        """`add_at_points`, where a point moves every row's index by the same shift."""
        cdef Py_ssize_t t, k
        for t in range(n_rows):
            for k in range(n_points):
                scores[t * n_points + k] = base[t] + shifts[k]
        self.add_at_points(y, n_rows, n_points, scores, totals, scratch)

    cdef void add_at_points(
        self,
        const double* y,
        Py_ssize_t n_rows,
        Py_ssize_t n_points,
        double* eta,      # IN (n_rows, n_points), OUT l'
        double* totals,   # (n_points,) the rows' l is added to it
        double* scratch,  # (2, n_points)
    ) noexcept nogil:
        """Evaluate one unit's rows at each point of a quadrature rule."""
        cdef double weight
        cdef Py_ssize_t t, k
        for t in range(n_rows):
            for k in range(n_points):
                totals[k] += self.derivatives(y[t], eta[k], eta + k, &weight)
            eta += n_points

    def evaluate(
        self,
        const double[:] y not None,    # IN (n,)
        const double[:] eta not None,  # IN (n,)
        double[:, ::1] out not None,   # OUT (1, n) l, or (4, n) with its derivatives
    ):
        cdef Py_ssize_t i, n = y.shape[0]
        if eta.shape[0] != n or out.shape[1] != n or out.shape[0] not in (1, 4):
            raise ValueError("y, eta and out do not conform")
        with nogil:
            for i in range(n):
                if out.shape[0] == 1:
                    out[0, i] = self.loglike(y[i], eta[i])
                    continue
                out[0, i] = self.derivatives(y[i], eta[i], &out[1, i], &out[2, i])
                out[3, i] = self.weight_slope(y[i], eta[i], out[1, i], out[2, i])

    def evaluate_losses(self, const double[::1] y, double[::1] eta, double[::1] slopes):
        if not 0 < len(y) == len(eta) == len(slopes):
            raise ValueError("y, eta and slopes do not conform")
        self.losses(&y[0], len(y), &eta[0], &slopes[0])

    def evaluate_at_points(
        self, const double[::1] y, double[:, ::1] eta, double[::1] totals
    ):
        if np.shape(eta) != (len(y), len(totals)) or not eta.size:
            raise ValueError("y, eta and totals do not conform")
        cdef double[::1] scratch = np.empty(2 * len(totals))
        self.add_at_points(
            &y[0], len(y), len(totals), &eta[0, 0], &totals[0], &scratch[0]
        )


cdef class GaussianRows(RowKernel):
    cdef double derivatives(
        self, double y, double eta, double* score, double* weight
    ) noexcept nogil:
        score[0], weight[0] = y - eta, 1.0
        return -0.5 * (y - eta) * (y - eta)

    cdef double loglike(self, double y, double eta) noexcept nogil:
        return -0.5 * (y - eta) * (y - eta)


cdef class QuantileRows(RowKernel):
    """Minus the check loss."""

    cdef double quantile

    def __init__(self, double quantile):
        self.quantile = quantile

    cdef double derivatives(
        self, double y, double eta, double* score, double* weight
    ) noexcept nogil:
        score[0], weight[0] = self.quantile - (1.0 if y < eta else 0.0), 0.0
        return score[0] * (eta - y)

    cdef void losses(
        self, const double* y, Py_ssize_t n, double* eta, double* slopes
    ) noexcept nogil:
        check_losses(self.quantile, y, n, eta, slopes)


cdef class SmoothQuantileRows(RowKernel):
    """Minus the check loss, convolved with a logistic density of scale `bandwidth`."""

    cdef double quantile, bandwidth

    def __init__(self, double quantile, double bandwidth):
        self.quantile, self.bandwidth = quantile, bandwidth

    cdef double derivatives(
        self, double y, double eta, double* score, double* weight
    ) noexcept nogil:
        cdef double z = (eta - y) / self.bandwidth
        cdef double odds = exp(-fabs(z)), larger = 1.0 / (1.0 + odds)
        score[0] = self.quantile - (larger if z > 0.0 else odds * larger)
        weight[0] = odds * larger * larger / self.bandwidth
        return self.bandwidth * (self.quantile * z - max(z, 0.0) - log1p(odds))


cdef wide_void check_losses(
    double quantile, const double* y, Py_ssize_t n, double* eta, double* slopes
) noexcept nogil:
    cdef double slope
    cdef Py_ssize_t r
    for r in range(n):
        slope = (1.0 if y[r] < eta[r] else 0.0) - quantile
        if slopes:
            slopes[r] = slope
        eta[r] = slope * (eta[r] - y[r])


cdef class PoissonRows(RowKernel):
    cdef double derivatives(
        self, double y, double eta, double* score, double* weight
    ) noexcept nogil:
        weight[0] = exp(eta)
        score[0] = y - weight[0]
        if eta == INFINITY:
            return -INFINITY
        return (y * eta if y > 0.0 else 0.0) - weight[0]

    cdef double weight_slope(
        self, double y, double eta, double score, double weight
    ) noexcept nogil:
        return weight

    cdef void losses(
        self, const double* y, Py_ssize_t n, double* eta, double* slopes
    ) noexcept nogil:
        poisson_losses(y, n, eta, slopes)

    cdef void add_at_points(
        self, const double* y, Py_ssize_t n_rows, Py_ssize_t n_points, double* eta,
        double* totals, double* scratch,
    ) noexcept nogil:
        add_poisson_points(y, n_rows, n_points, eta, totals)


cdef wide_void poisson_losses(
    const double* y, Py_ssize_t n, double* eta, double* slopes
) noexcept nogil:
    cdef double mean
    cdef Py_ssize_t r
    for r in range(n):
        mean = fast_exp(eta[r])
        if slopes:
            slopes[r] = mean - y[r]
        eta[r] = mean - y[r] * eta[r]


cdef wide_void add_poisson_points(
    const double* y, Py_ssize_t n_rows, Py_ssize_t n_points, double* eta, double* totals
) noexcept nogil:
    cdef double mean, count
    cdef Py_ssize_t t, k
    for t in range(n_rows):
        count = y[t]
        for k in range(n_points):
            mean = fast_exp(eta[k])
            totals[k] += count * eta[k] - mean
            eta[k] = count - (mean if mean < 1e100 else 1e100)
        eta += n_points


cdef class NegativeBinomialRows(RowKernel):
    """NB2, with the variance m + dispersion m^2. It omits `log_rising`.

    A likelihood that estimates the dispersion changes a copy of its own.
    """

    def __init__(self, double dispersion):
        self.dispersion = dispersion

    def __reduce__(self):
        return NegativeBinomialRows, (self.dispersion,)

    cdef double derivatives(
        self, double y, double eta, double* score, double* weight
    ) noexcept nogil:
        cdef double a = self.dispersion, mean = exp(min(eta, LARGEST_INDEX))
        cdef double shrink = 1.0 / (1.0 + a * mean)
        score[0] = (y - mean) * shrink
        weight[0] = mean * shrink * (1.0 + a * y) * shrink
        if eta > LARGEST_INDEX:
            return -INFINITY
        return (y * eta if y > 0.0 else 0.0) - (y + 1.0 / a) * log1p(a * mean)

    cdef double weight_slope(
        self, double y, double eta, double score, double weight
    ) noexcept nogil:
        return weight * (2.0 / (1.0 + self.dispersion * exp(eta)) - 1.0)

    cdef void expected(
        self, double y, double eta, double score, double* weight, double* skew
    ) noexcept nogil:
        weight[0] = skew[0] = 1.0 / (self.dispersion + exp(-eta))

    cdef void losses(
        self, const double* y, Py_ssize_t n, double* eta, double* slopes
    ) noexcept nogil:
        negative_binomial_losses(self.dispersion, y, n, eta, slopes)

    cdef double by_dispersion(self, double y, double eta) noexcept nogil:
        """Return the derivative of l in the dispersion."""
        cdef double mean = exp(min(eta, LARGEST_INDEX)), x = self.dispersion * mean
        cdef double excess = 0.5 - x * (2.0 / 3.0 - 0.75 * x)
        if x > 1e-4:
            excess = (log1p(x) - x / (1.0 + x)) / x / x
        return excess * mean * mean - y * mean / (1.0 + x)

    cdef void dispersion_slopes(
        self, double y, double eta, double* score, double* weight
    ) noexcept nogil:
        """Replace a score and a weight by their derivatives in the dispersion."""
        cdef double shrunk = 1.0 / (self.dispersion + exp(-eta))
        score[0] *= -shrunk
        weight[0] *= y / (1.0 + self.dispersion * y) - 2.0 * shrunk

    def evaluate_dispersion(
        self,
        const double[:] y not None,    # IN (n,)
        const double[:] eta not None,  # IN (n,)
        double[:, ::1] out not None,   # OUT (2, n) `log_rising`; the whole derivative
    ):
        cdef Py_ssize_t i
        if np.shape(out) != (2, len(y)) or len(eta) != len(y):
            raise ValueError("y, eta and out do not conform")
        with nogil:
            for i in range(y.shape[0]):
                out[0, i] = log_rising(y[i], self.dispersion)
                out[1, i] = by_phi(y[i], exp(eta[i]), self.dispersion)


cdef wide_void negative_binomial_losses(
    double a, const double* y, Py_ssize_t n, double* eta, double* slopes
) noexcept nogil:
    cdef double mean
    cdef Py_ssize_t r
    for r in range(n):
        mean = fast_exp(min(eta[r], LARGEST_INDEX))
        if slopes:
            slopes[r] = (mean - y[r]) / (1.0 + a * mean)
        eta[r] = (y[r] + 1.0 / a) * log1p(a * mean) - y[r] * min(eta[r], LARGEST_INDEX)


cdef class ShareRows(RowKernel):
    """One trial of a row in which the share y succeeded, under a binary kernel."""

    cdef RowKernel binary

    def __init__(self, RowKernel binary not None):
        self.binary = binary

    cdef double derivatives(
        self, double y, double eta, double* score, double* weight
    ) noexcept nogil:
        if y == 0.0 or y == 1.0:
            return self.binary.derivatives(y, eta, score, weight)
        cdef double other_score, other_weight
        cdef double value = y * self.binary.derivatives(1.0, eta, score, weight)
        value += (1.0 - y) * self.binary.derivatives(
            0.0, eta, &other_score, &other_weight
        )
        score[0] = y * score[0] + (1.0 - y) * other_score
        weight[0] = y * weight[0] + (1.0 - y) * other_weight
        return value

    cdef double weight_slope(
        self, double y, double eta, double score, double weight
    ) noexcept nogil:
        cdef double slope
        self.binary.derivatives(1.0, eta, &score, &weight)
        slope = y * self.binary.weight_slope(1.0, eta, score, weight)
        self.binary.derivatives(0.0, eta, &score, &weight)
        return slope + (1.0 - y) * self.binary.weight_slope(0.0, eta, score, weight)

    cdef void expected(
        self, double y, double eta, double score, double* weight, double* skew
    ) noexcept nogil:
        self.binary.derivatives(1.0, eta, &score, weight)
        self.binary.expected(1.0, eta, score, weight, skew)


cdef enum:
    SPLINE_LIMIT = 16
    KNOTS_PER_UNIT = 32
    N_PIECES = 2 * SPLINE_LIMIT * KNOTS_PER_UNIT


cdef class SymmetricBinaryRows(RowKernel):
    """A link under which y = 0 at eta is as likely as y = 1 at -eta.

    Its `losses` are a cubic spline through the exact ones: several times quicker.
    """

    cdef double pieces[4 * N_PIECES]

    def __init__(self):
        cdef double width = 1.0 / KNOTS_PER_UNIT
        cdef double eta, start, rise, left, right, weight
        cdef Py_ssize_t k
        for k in range(N_PIECES):
            eta = k * width - SPLINE_LIMIT
            start = -self.derivatives(1.0, eta, &left, &weight)
            rise = -self.derivatives(1.0, eta + width, &right, &weight) - start
            self.pieces[4 * k] = start
            self.pieces[4 * k + 1] = -width * left
            self.pieces[4 * k + 2] = 3.0 * rise + width * (2.0 * left + right)
            self.pieces[4 * k + 3] = -2.0 * rise - width * (left + right)

    def __reduce__(self):
        return type(self), ()

    cdef void losses(
        self, const double* y, Py_ssize_t n, double* eta, double* slopes
    ) noexcept nogil:
        cdef const double* c
        cdef double sign, t
        cdef Py_ssize_t r, k
        for r in range(n):
            sign = 2.0 * y[r] - 1.0
            t = (sign * eta[r] + SPLINE_LIMIT) * KNOTS_PER_UNIT
            if not 0.0 <= t < N_PIECES:
                RowKernel.losses(
                    self, y + r, 1, eta + r, slopes + r if slopes else NULL
                )
                continue
            k = <Py_ssize_t>t
            t, c = t - k, self.pieces + 4 * k
            eta[r] = c[0] + t * (c[1] + t * (c[2] + t * c[3]))
            if slopes:
                t = c[1] + t * (2.0 * c[2] + 3.0 * t * c[3])
                slopes[r] = sign * KNOTS_PER_UNIT * t


cdef class LogitRows(SymmetricBinaryRows):
    cdef double derivatives(
        self, double y, double eta, double* score, double* weight
    ) noexcept nogil:
        cdef double sign = 1.0 if y > 0.5 else -1.0, z = sign * eta
        cdef double odds = exp(-fabs(z)), larger = 1.0 / (1.0 + odds)
        score[0] = sign * (larger if z < 0.0 else odds * larger)
        weight[0] = odds * larger * larger
        return (z if z < 0.0 else 0.0) - log1p(odds)

    cdef double weight_slope(
        self, double y, double eta, double score, double weight
    ) noexcept nogil:
        return weight * (1.0 - 2.0 * (y - score))

    cdef double loglike(self, double y, double eta) noexcept nogil:
        cdef double z = eta if y > 0.5 else -eta
        return (z if z < 0.0 else 0.0) - log1p(exp(-fabs(z)))

    cdef void add_at_points(
        self, const double* y, Py_ssize_t n_rows, Py_ssize_t n_points, double* eta,
        double* totals, double* scratch,
    ) noexcept nogil:
        add_logit_points(y, n_rows, n_points, eta, totals, scratch, scratch + n_points)

    cdef double add_up(
        self, const double* y, const double* eta, Py_ssize_t n, double* scores,
        double* weights,
    ) noexcept nogil:
        cdef double total
        add_up_logit(y, eta, n, scores, weights, &total)
        return total

    cdef void add_at_shifts(
        self, const double* y, const double* base, Py_ssize_t n_rows,
        const double* shifts, Py_ssize_t n_points, double* scores, double* totals,
        double* scratch,
    ) noexcept nogil:
        cdef double reach = largest_size(base, n_rows) + largest_size(shifts, n_points)
        if reach < LARGEST_INDEX:
            add_logit_shifts(
                y, base, n_rows, shifts, n_points, reach, scores, totals, scratch
            )
        else:
            RowKernel.add_at_shifts(
                self, y, base, n_rows, shifts, n_points, scores, totals, scratch
            )


cdef inline double largest_size(const double* values, Py_ssize_t n) noexcept nogil:
    """Return the largest absolute value, or infinity if any is NaN."""
    cdef double largest = 0.0
    cdef Py_ssize_t i
    for i in range(n):
        if values[i] != values[i]:
            return INFINITY
        largest = max(largest, fabs(values[i]))
    return largest


cdef wide_void add_up_logit(
    const double* y, const double* eta, Py_ssize_t n, double* scores, double* weights,
    double* total,
) noexcept nogil:
    """Multiply the rows' larger probabilities, so that one log serves many rows."""
    cdef double sign, z, larger, product = 1.0, below = 0.0
    cdef Py_ssize_t t
    for t in range(n):
        weights[t] = fast_exp(-fabs(eta[t]))
    for t in range(n):
        product *= 1.0 + weights[t]
        z = (2.0 * y[t] - 1.0) * eta[t]
        below += 0.0 if z > 0.0 else z
        if product > 1e300:
            below, product = below - log(product), 1.0
    total[0] = below - log(product)
    for t in range(n):
        sign, larger = 2.0 * y[t] - 1.0, 1.0 / (1.0 + weights[t])
        scores[t] = sign * larger * (1.0 if sign * eta[t] < 0.0 else weights[t])
        weights[t] *= larger * larger


cdef wide_void add_logit_shifts(
    const double* y, const double* base, Py_ssize_t n_rows, const double* shifts,
    Py_ssize_t n_points,
    double reach,  # no index is further than this from zero
    double* scores, double* totals, double* scratch,
) noexcept nogil:
    """The odds are a row's times a point's, so no pair needs an exponential."""
    cdef double* rising = scratch
    cdef double* falling = rising + n_points
    cdef double* product = falling + n_points
    cdef double* against = product + n_points  # the odds against each row's outcome
    cdef const double* factors
    cdef double sign, row_odds, odds, chance, fall = 0.0
    cdef Py_ssize_t t, k
    for k in range(n_points):
        rising[k] = fast_exp(shifts[k])
    for k in range(n_points):
        falling[k], product[k] = 1.0 / rising[k], 1.0
    for t in range(n_rows):
        against[t] = fast_exp((1.0 - 2.0 * y[t]) * base[t])
    for t in range(n_rows):
        sign, row_odds = 2.0 * y[t] - 1.0, against[t]
        factors = falling if y[t] > 0.5 else rising
        for k in range(n_points):
            odds = row_odds * factors[k]
            chance = 1.0 / (1.0 + odds)
            product[k] *= chance
            scores[k] = sign * odds * chance
        scores += n_points
        fall += reach + 1.0
        if fall > LARGEST_INDEX or t == n_rows - 1:  # before the product can underflow
            add_log(totals, product, n_points)
            fill(product, 1.0, n_points)
            fall = 0.0


cdef wide_void add_logit_points(
    const double* y, Py_ssize_t n_rows, Py_ssize_t n_points, double* eta,
    double* totals, double* odds, double* product,
) noexcept nogil:
    """Multiply the rows' larger probabilities, so that one log serves many rows."""
    cdef double sign, larger
    cdef Py_ssize_t t, k
    fill(product, 1.0, n_points)
    for t in range(n_rows):
        sign = 2.0 * y[t] - 1.0
        for k in range(n_points):
            eta[k] *= sign
            totals[k] += 0.5 * (eta[k] - fabs(eta[k]))
            odds[k] = fast_exp(-fabs(eta[k]))
        for k in range(n_points):
            larger = 1.0 / (1.0 + odds[k])
            product[k] *= larger
            eta[k] = sign * larger * (1.0 if eta[k] < 0.0 else odds[k])
        if t % 512 == 511 or t == n_rows - 1:  # before the product can underflow
            add_log(totals, product, n_points)
            fill(product, 1.0, n_points)
        eta += n_points


cdef inline double mills_excess(double x) noexcept nogil:
    """Return phi(x) / Phi(-x) - x for x > 10, by Laplace's continued fraction."""
    cdef double tail = 0.0
    cdef int depth
    for depth in range(16, 0, -1):
        tail = depth / (x + tail)
    return tail


cdef inline double log_normal_pdf(double z) noexcept nogil:
    return -0.5 * z * z - 0.9189385332046727


cdef class ProbitRows(SymmetricBinaryRows):
    cdef double derivatives(
        self, double y, double eta, double* score, double* weight
    ) noexcept nogil:
        cdef double sign = 1.0 if y > 0.5 else -1.0, z = sign * eta
        cdef double excess, tail, mills
        if z < -10.0:
            excess = mills_excess(-z)
            mills = excess - z
            score[0], weight[0] = sign * mills, mills * excess
            return log_normal_pdf(z) - log(mills)
        tail = 0.5 * erfc(fabs(z) * M_SQRT1_2)
        mills = exp(log_normal_pdf(z)) / (1.0 - tail if z > 0.0 else tail)
        score[0] = sign * mills
        weight[0] = 0.0 if z == INFINITY else mills * (mills + z)
        return log1p(-tail) if z > 0.0 else log(tail)

    cdef double weight_slope(
        self, double y, double eta, double score, double weight
    ) noexcept nogil:
        return score - weight * (2.0 * score + eta)

    cdef void expected(
        self, double y, double eta, double score, double* weight, double* skew
    ) noexcept nogil:
        cdef double other_score
        self.derivatives(1.0 - y, eta, &other_score, weight)
        weight[0] = -score * other_score
        skew[0] = -eta * weight[0]

    cdef double loglike(self, double y, double eta) noexcept nogil:
        cdef double z = eta if y > 0.5 else -eta
        if z > 0.0:
            return log1p(-0.5 * erfc(z * M_SQRT1_2))
        if z >= -10.0:
            return log(0.5 * erfc(-z * M_SQRT1_2))
        return log_normal_pdf(z) - log(mills_excess(-z) - z)
