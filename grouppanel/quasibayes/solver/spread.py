"""Give the draws of `params` the covariance that their mean has in the bootstrap.

One rate cannot serve both the groups and `params`, so those draws are stretched, or
narrowed, about their mean. A hundred resamples would leave a tenth of a standard error
to chance. But fixed effects move much as `params` do, and their covariance is known. So
they serve as a control variate, and the resamples estimate only the difference.
"""

from contextlib import suppress
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.family import Family
from grouppanel.fixedeffects.hausman import benchmark
from grouppanel.inference.clusters import Clusters
from grouppanel.inference.covariance import draws_covariance, sandwich, transform
from grouppanel.numerics.spectral import Spectrum
from grouppanel.panel import mundlak
from grouppanel.panel.design import Design
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.weighting import weighted
from grouppanel.quasibayes.solver.coverage import Resamples

_LEAST_SHARE = 0.1  # of the resamples' own variance that the control must leave


@dataclass(frozen=True)
class Controls:
    """What is known of each unit's part in `params`, before any resample is fitted."""

    reported: IntArray  # where `params` stand among the coefficients
    influence: FloatArray  # (N, len(params)) on fixed effects, times N / weight; or 0
    known: FloatArray  # their covariance in resamples, times the number of clusters
    terms: FloatArray  # (N, m) those of ``correlated``
    term_places: IntArray  # where their coefficients stand
    is_intercept: FloatArray  # (len(params),) 1 for the average intercept

    @classmethod
    def of(cls, design: Design, family: Family) -> Self:
        """Fit fixed effects, unless that is slow or impossible."""
        names = family.common_names(design) + family.effect_names(design)
        reported = family.reported_names(design)
        influence = np.zeros((design.n_units, len(reported)))
        if not isinstance(family, UserFamily) and not design.varying_periods:
            with suppress(PanelDataError):
                found = benchmark(design, family, everything=True)
                places = found.values.index.get_indexer(reported)
                influence = np.nan_to_num(found.influence[:, places]) * (places >= 0)
        influence, clusters = influence - influence.mean(axis=0), Clusters.of(design)
        weights = design.unit_weights
        scales = None if weights is None else weights.mean() / weights
        return cls(
            reported=np.array([names.index(name) for name in reported], dtype=np.intp),
            influence=design.n_units * weighted(influence, scales),
            known=clusters.count * clusters.of_units(influence),
            terms=mundlak.unit_values(design),
            term_places=np.flatnonzero(mundlak.is_unit_term(design)),
            is_intercept=np.array(
                [name == INTERCEPT for name in reported], dtype=float
            ),
        )

    def by_unit(self, units: IntArray) -> FloatArray:
        """Return the values of some units that each resample is to average."""
        return np.hstack([self.influence, self.terms])[units]

    def estimates(self, resamples: Resamples) -> FloatArray:
        """Return each resample's `params`, had it centred its own unit terms."""
        centres = resamples.unit_means[:, len(self.reported) :]
        shifts = (centres * resamples.means[:, self.term_places]).sum(axis=1)
        return resamples.means[:, self.reported] + np.outer(shifts, self.is_intercept)


@dataclass(frozen=True)
class Spread:
    """The covariance of `params` in resamples of `n_clusters` clusters, or units."""

    cov: FloatArray
    noise: FloatArray  # the relative error of each standard error, from chance
    n_clusters: int

    @classmethod
    def of(cls, controls: Controls, resamples: Resamples, n_clusters: int) -> Self:
        """Estimate it, less the Monte Carlo error of the resamples' short chains."""
        values, d = controls.estimates(resamples), len(controls.reported)
        values = values - values.mean(axis=0)
        proxies = resamples.unit_means[:, :d] - resamples.unit_means[:, :d].mean(axis=0)
        plain, n_boot = draws_covariance(values), len(values)
        root = Spectrum.of(plain).inverse_root()
        explained = np.sum((proxies @ root) ** 2)
        weight = (
            np.sum((values @ root) * (proxies @ root)) / explained if explained else 0
        )
        weight = np.clip(weight, 0.0, 1.0) ** 2
        known = controls.known / n_clusters
        cov = plain + weight * (known - draws_covariance(proxies))
        cov -= sandwich(resamples.half_gaps[:, controls.reported]) / n_boot
        shares, axes = np.linalg.eigh(transform(root.T, cov))
        cov = transform(plain @ root @ axes, np.diag(shares.clip(_LEAST_SHARE)))
        chance = (values**2 - weight * proxies**2).std(axis=0) / np.sqrt(n_boot)
        variances = np.where(cov.diagonal() > 0, cov.diagonal(), np.inf)
        return cls(cov, chance / (2 * variances), n_clusters)

    def for_panel(self, n_clusters: int, level: float) -> FloatArray:
        """Return the covariance in a panel of `n_clusters`, allowing for few of them.

        Normal intervals from it are as wide as those of Student's t with N - 1 degrees
        of freedom, as in the other classes.
        """
        from scipy.special import stdtrit

        df, tail = max(n_clusters - 1, 1), (1 + level) / 2
        widths = stdtrit(df, tail) / NormalDist().inv_cdf(tail)
        return self.cov * self.n_clusters / df * widths**2

    def coverage(self, controls: Controls, fresh: Resamples, level: float) -> float:
        """Return the lowest share of other resamples in which an interval covers."""
        values = controls.estimates(fresh)
        errors = np.sqrt(self.for_panel(self.n_clusters, level).diagonal())
        half_widths = NormalDist().inv_cdf((1 + level) / 2) * errors
        covered = np.abs(values - values.mean(axis=0)) <= half_widths
        return float(covered.mean(axis=0).min(initial=1.0))


def stretching(draws: FloatArray, reported: IntArray, cov: FloatArray) -> FloatArray:
    """Return the map of centred `draws` after which the `reported` ones have `cov`.

    The others keep their distribution given those.
    """
    posterior = draws_covariance(draws)
    root = Spectrum.of(posterior[np.ix_(reported, reported)]).inverse_root()
    values, axes = np.linalg.eigh(transform(root.T, cov))
    change = transform(axes, np.diag(np.sqrt(values.clip(0)) - 1))
    moves = np.eye(len(posterior))
    moves[:, reported] += posterior[:, reported] @ root @ change @ root.T
    return moves
