# cython: auto_pickle=False, binding=False
"""The terms that turn the EAMP objective into the evidence lower bound.

A group with the count n has the variational posterior NIW(m, lambda0 + n, nu C, nu),
where nu = nu0 + n. Its units see the prior N(m, C), so the integrals need not know of
variational Bayes. What remains is an offset for each group's log-likelihoods, and the
divergence from the hyperprior, split here into a function of n and one of (m, C).
"""

import numpy as np

from libc.math cimport exp, log

from grouppanel.gre.kernels._integrals cimport Integrals
from grouppanel.gre.kernels._prior cimport GroupPrior
from grouppanel.grouping.kernels._shares cimport Lanes
from grouppanel.grouping.kernels.buffers cimport Derivatives, take
from grouppanel.numerics.cholesky cimport cholesky_logdet, cholesky_solve
from grouppanel.numerics.special cimport digamma, log_gamma
from grouppanel.numerics.vectors cimport add_scaled, fill, long_dot


cdef class Divergence(Shares):
    """That of the groups' variational posteriors from a standardised ``Hyperprior``.

    Its parameters are the logs of the groups' counts.
    """

    def __init__(self, Integrals integrals not None, hyperprior):
        cdef NormalPrior prior = integrals.prior
        if prior is None:
            raise ValueError("a hyperprior needs a normal prior")
        cdef Py_ssize_t d = prior.size
        self.prior = prior
        self.n_groups = self.n_params = prior.n_groups
        self.counts, self.offsets = np.zeros((2, prior.n_groups))
        self.stick_breaking = hyperprior.stick_breaking
        self.concentration = hyperprior.concentration
        self.mean_weight, self.df = hyperprior.mean_weight, hyperprior.df
        self.centre, self.scale = hyperprior.centre, hyperprior.df * hyperprior.cov
        if len(self.centre) != d or hyperprior.cov.shape != (d, d):
            raise ValueError("the hyperprior belongs to another prior")
        self.one_variance = prior.is_ar1 or prior.is_iid
        self.repeats = d if self.one_variance else 1  # a unit's draws of each variance
        self.block_sizes = np.array(prior.block_sizes, dtype=np.intp)
        self.log_det_scale = np.linalg.slogdet(self.scale)[1] / self.repeats
        self.scratch = np.empty(2 * d * d + 3 * d)

    cdef double set_parameters(self, const double* params) noexcept nogil:
        """Return the part due to the counts, and set each group's offset."""
        cdef double* counts = &self.counts[0]
        cdef double* offsets = &self.offsets[0]
        cdef Py_ssize_t n_groups = self.prior.n_groups, g, block, j
        cdef double n_means = self.prior.n_means, nu0 = self.df
        cdef double divergence, weight, ratio, nu, psi
        for g in range(n_groups):
            counts[g] = exp(params[g])
        if self.stick_breaking:
            divergence = stick_shares(counts, n_groups, self.concentration, offsets)
        else:
            divergence = dirichlet_shares(counts, n_groups, self.concentration, offsets)
        for g in range(n_groups):
            weight = self.mean_weight + counts[g]
            ratio = self.mean_weight / weight
            nu = nu0 + self.repeats * counts[g]
            offsets[g] -= 0.5 * n_means / weight
            divergence += 0.5 * n_means * (ratio - 1.0 - log(ratio))
            divergence -= 0.5 * nu0 * self.log_det_scale
            for block in range(self.block_sizes.shape[0]):
                for j in range(self.block_sizes[block]):
                    psi = digamma(0.5 * (nu - j))
                    offsets[g] += 0.5 * self.repeats * (psi - log(0.5 * nu))
                    divergence += 0.5 * (nu0 * log(nu) - nu + (nu - nu0) * psi)
                    divergence += log_gamma(0.5 * (nu0 - j)) - log_gamma(0.5 * (nu - j))
        return divergence

    cdef void log_shares(self, Lanes out) noexcept nogil:
        cdef Py_ssize_t g
        for g in range(self.n_groups):
            fill(out.values + g * out.stride, self.offsets[g], out.n)

    cdef void finish(
        self, const double* sizes, double* gradient, double* curvature
    ) noexcept nogil:
        cdef Py_ssize_t g
        for g in range(self.n_groups):
            # Not the exact gradient, but it has the same zero: count = size.
            gradient[g] = sizes[g] - self.counts[g]
            if curvature:
                curvature[g * self.n_groups + g] = sizes[g] - 0.5 * gradient[g]

    cdef double group_penalty(self, Py_ssize_t g, Derivatives out) noexcept nogil:
        """Return the part due to (m, C), and subtract its derivatives from `out`."""
        cdef Py_ssize_t d = self.prior.size, a, b
        cdef GroupPrior group = self.prior.groups[g]
        cdef double* scratch = &self.scratch[0]
        cdef double* precision = take(&scratch, d * d)
        cdef double* by_cov = take(&scratch, d * d)
        cdef double* gap = take(&scratch, d)
        cdef double* by_mean = take(&scratch, d)
        cdef double* scaled = take(&scratch, d)  # a row of precision @ scale
        cdef double divergence, ratio, pseudo_units = self.df / self.repeats
        fill(precision, 0.0, d * d)
        for a in range(d):
            gap[a] = self.centre[a] - group.mean[a]
            precision[a * d + a] = 1.0
            cholesky_solve(group.factor, precision + a * d, d)
        for a in range(d):
            by_mean[a] = self.mean_weight * long_dot(precision + a * d, gap, d)
        for a in range(d):
            for b in range(d):
                by_cov[a * d + b] = 0.5 * by_mean[a] * by_mean[b] / self.mean_weight
        divergence = 0.5 * long_dot(gap, by_mean, d)
        if self.one_variance:
            ratio = self.scale[0, 0] / group.cov[0]
            divergence += 0.5 * (ratio + self.df * log(group.cov[0]))
            by_cov[0] += 0.5 * (ratio - self.df) / group.cov[0]
        else:
            divergence += 0.5 * self.df * cholesky_logdet(group.factor, d)
            add_scaled(by_cov, -0.5 * self.df, precision, d * d)
            for a in range(d):
                for b in range(d):
                    scaled[b] = long_dot(precision + a * d, &self.scale[b, 0], d)
                divergence += 0.5 * scaled[a]
                for b in range(d):
                    add_scaled(by_cov + a * d, 0.5 * scaled[b], precision + b * d, d)
        self.prior.chain_mean(by_mean, out.gradient)
        self.prior.chain_cov(g, by_cov, out.gradient)
        if out.curvature:
            add_scaled(group.cov_score, 1.0, by_cov, d * d)
            self.prior.add_mean_information(precision, self.mean_weight, out)
            self.prior.add_cov_information(g, precision, &pseudo_units, 1, out)
        return divergence


cdef double dirichlet_shares(
    const double* counts, Py_ssize_t n_groups, double alpha, double* log_shares
) noexcept nogil:
    """OUT the expected log shares. Return their divergence from the prior."""
    cdef double whole = n_groups * alpha, divergence
    cdef Py_ssize_t g
    for g in range(n_groups):
        whole += counts[g]
    divergence = log_gamma(whole) - log_gamma(n_groups * alpha)
    for g in range(n_groups):
        log_shares[g] = digamma(alpha + counts[g]) - digamma(whole)
        divergence += counts[g] * log_shares[g]
        divergence += log_gamma(alpha) - log_gamma(alpha + counts[g])
    return divergence


cdef double stick_shares(
    const double* counts, Py_ssize_t n_groups, double alpha, double* log_shares
) noexcept nogil:
    """The same for a Dirichlet process, whose sticks beyond the last hold no units."""
    cdef double divergence = 0.0, later, whole, log_broken, log_left
    cdef Py_ssize_t g, h
    fill(log_shares, 0.0, n_groups)
    for g in range(n_groups):
        later = 0.0
        for h in range(n_groups):
            later += counts[h] if is_later(counts, h, g) else 0.0
        whole = 1.0 + counts[g] + alpha + later
        log_broken = digamma(1.0 + counts[g]) - digamma(whole)
        log_left = digamma(alpha + later) - digamma(whole)
        log_shares[g] += log_broken
        for h in range(n_groups):
            log_shares[h] += log_left if is_later(counts, h, g) else 0.0
        divergence += (
            counts[g] * log_broken + later * log_left - log(alpha)
            + log_gamma(whole) - log_gamma(1.0 + counts[g]) - log_gamma(alpha + later)
        )
    return divergence


cdef inline bint is_later(
    const double* counts, Py_ssize_t h, Py_ssize_t g
) noexcept nogil:
    """Larger groups take the earlier sticks, which gives the higher bound."""
    return counts[h] < counts[g] or (counts[h] == counts[g] and h > g)
