"""The priors as the kernels take them: on a group's effects, and on partitions."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.grouping.kernels._shares import LogitShares
from grouppanel.grouping.membership import PRIOR_VARIANCE
from grouppanel.panel.weighting import take
from grouppanel.quasibayes.kernels._sampler import Prior
from grouppanel.quasibayes.options import Assumptions, Options
from grouppanel.quasibayes.solver.coordinates import Coordinates

# Default standard deviations, in working coordinates. A group that is nearly empty has
# the prior's width, so it should be no wider than it need be. The pooled fit is a
# rougher guide to the other losses than to a quadratic one.
QUADRATIC_SD, METROPOLIS_SD, COMMON_SD = 1.5, 2.5, 10.0


def effects_prior(coordinates: Coordinates, assumptions: Assumptions) -> Prior:
    """Return the normal prior on a group's effects.

    By default b is N(0, sd^2 I): the pooled fit, give or take sd residual standard
    deviations in any direction.
    """
    sd = QUADRATIC_SD if assumptions.family.is_least_squares else METROPOLIS_SD
    mean, cov, dim = assumptions.prior_mean, assumptions.prior_cov, coordinates.dim
    if mean is None and cov is None:
        root = np.eye(dim, len(coordinates.shift) + 1) / sd
    else:
        offset = np.zeros(dim) if mean is None else mean - coordinates.shift[:dim]
        gap = np.column_stack([coordinates.matrix[:dim], offset])
        factor = sd * gap[:, :dim] if cov is None else np.linalg.cholesky(cov)
        root = np.linalg.solve(factor, gap)
    return Prior(root.T @ root, dim, COMMON_SD**-2)


def log_partition_weights(
    n_groups_prior: FloatArray, concentration: float, n_units: int
) -> FloatArray:
    """Return log V(t) of Miller and Harrison (2018), for t = 0..len(prior) + 1."""
    from scipy.special import gammaln

    k = np.arange(1, len(n_groups_prior) + 1)
    t = np.arange(len(k) + 2)[:, None]
    with np.errstate(divide="ignore"):
        terms = np.log(n_groups_prior) + gammaln(k + 1) + gammaln(concentration * k)
    terms -= gammaln(concentration * k + n_units)
    terms = np.where(t <= k, terms - gammaln(np.maximum(k - t, 0) + 1), -np.inf)
    return np.logaddexp.reduce(terms, axis=1)


@dataclass(frozen=True)
class PartitionPrior:
    """The prior on the units' labels."""

    max_groups: int
    concentration: float
    log_v: FloatArray | None  # log_partition_weights; None if there are just max_groups
    n_known: int  # groups that have known members, and so come first
    known: IntArray  # each unit's group, or -1
    graph: Any  # as Assumptions.graph gives it
    terms: FloatArray | None = None  # (n_units, m) standardised, of membership=
    unit_weights: FloatArray | None = None
    n_groups_prior: FloatArray | None = None  # behind `log_v`

    @classmethod
    def of(
        cls,
        assumptions: Assumptions,
        options: Options,
        terms: FloatArray | None = None,
        unit_weights: FloatArray | None = None,
    ) -> Self:
        """Return the prior of the assumptions' units."""
        alpha, known, log_v = assumptions.concentration, assumptions.known, None
        if options.n_groups_prior is not None:
            log_v = log_partition_weights(options.n_groups_prior, alpha, len(known))
        return cls(
            max_groups=options.max_groups,
            concentration=alpha,
            log_v=log_v,
            n_known=assumptions.n_known,
            known=known,
            graph=assumptions.graph(),
            terms=terms,
            unit_weights=unit_weights,
            n_groups_prior=options.n_groups_prior,
        )

    def logit(self, start: Any, batch_size: int) -> tuple[LogitShares, FloatArray]:
        """Return the kernel of the shares, and the coefficients of a chain's `start`.

        The intercepts have the variance that the Dirichlet gives the log shares.
        """
        from scipy.special import polygamma

        assert self.terms is not None
        m = self.terms.shape[1]
        precisions = np.full(m, 2 / PRIOR_VARIANCE)
        precisions[0] = 1 / polygamma(1, self.concentration)
        coefficients = start.logit
        if coefficients is None or coefficients.shape != (self.max_groups, m):
            coefficients, logs = np.zeros((self.max_groups, m)), np.log(start.shares)
            coefficients[:, 0] = logs - logs.mean()
        kernel = LogitShares(
            self.terms, precisions, self.max_groups, batch_size, self.unit_weights
        )
        return kernel, coefficients

    def take(self, units: IntArray) -> Self:
        """Return the prior of a resample. Copies keep their edges."""
        graph = None if self.graph is None else self.graph[units][:, units]
        terms = None if self.terms is None else self.terms[units]
        log_v, prior = self.log_v, self.n_groups_prior
        if log_v is not None and prior is not None and len(units) != len(self.known):
            log_v = log_partition_weights(prior, self.concentration, len(units))
        return replace(
            self,
            log_v=log_v,
            known=self.known[units],
            graph=graph,
            terms=terms,
            unit_weights=take(self.unit_weights, units),
        )
