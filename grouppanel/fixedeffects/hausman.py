"""Compare another estimator with fixed effects (Hausman, 1978).

The covariance of the difference comes from the difference of the two estimators'
influence functions. So neither need be efficient, and errors may be heteroskedastic
and correlated within units.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.builtin import Gaussian
from grouppanel.fixedeffects.estimate import FixedEffects, best_correction
from grouppanel.fixedeffects.instruments import has_endogenous_slopes
from grouppanel.inference.clusters import Clusters
from grouppanel.inference.covariance import sandwich
from grouppanel.numerics.spectral import Spectrum
from grouppanel.panel.design import Design
from grouppanel.panel.limits import MAX_CELLS, check_size
from grouppanel.panel.mundlak import without_unit_terms
from grouppanel.panel.terms import INTERCEPT

# A difference whose variance is below this share of that of fixed effects is none.
_SAME = 1e-4
_BANDWIDTH = 0.25  # of a smoothed loss, in residual standard deviations over T^(1/3)


@dataclass(frozen=True)
class Benchmark:
    """Fixed-effects estimates of the coefficients that vary within units."""

    values: pd.Series
    influence: FloatArray  # (N, len(values))
    clusters: Clusters
    factor: float  # the small-sample one, on the sandwich
    remaining_bias: FloatArray
    effective_units: FloatArray
    correction: str | None = None

    @classmethod
    def unbiased(
        cls, values: pd.Series, influence: FloatArray, clusters: Clusters, factor: float
    ) -> Self:
        """Return estimates that need no correction, and that every unit informs."""
        units = np.full(len(values), float(len(influence)))
        return cls(values, influence, clusters, factor, np.zeros(len(values)), units)

    @property
    def names(self) -> list[str]:
        """Those of the coefficients."""
        return self.values.index.tolist()

    @cached_property
    def errors(self) -> FloatArray:
        """Their standard errors, by the clusters that nest the units."""
        return np.sqrt(self.factor * self.clusters.of_units(self.influence).diagonal())

    def among(self, names: Collection[str]) -> "Benchmark":
        """Return the estimates that have one of these names, and an error."""
        kept = np.isfinite(self.values.to_numpy() + self.errors) & (self.errors > 0)
        kept &= np.array([name in names for name in self.names], dtype=bool)
        if kept.all():
            return self
        return replace(
            self,
            values=self.values[kept],
            influence=self.influence[:, kept],
            remaining_bias=self.remaining_bias[kept],
            effective_units=self.effective_units[kept],
        )


def with_unit_intercepts(design: Design) -> Design:
    """Return the ``grouped()`` design that has an intercept in the bar.

    Period effects in the bar become common ones.
    """
    design = without_unit_terms(design)
    if design.varying_periods and design.period is not None:
        size, remedy = design.n_rows * design.n_periods, "Use coarser periods."
        check_size("Period dummies for fixed effects", size, MAX_CELLS // 10, remedy)
        dummies = design.period == np.arange(1, design.n_periods)[:, None]
        design = replace(
            design,
            X=np.vstack([design.X.T, dummies]).T,
            x_names=design.x_names + tuple(f"[{n}]" for n in design.period_names[1:]),
            n_absorbed=design.n_absorbed + len(dummies),
            varying_periods=False,
        )
    if INTERCEPT not in design.z_names:
        Z, names = np.vstack([np.ones(design.n_rows), design.Z.T]).T, design.z_names
        design = replace(design, Z=Z, z_names=(INTERCEPT, *names), entity_effects=False)
    own = [j for j, name in enumerate(design.x_names) if name not in design.z_names]
    return design.select(own, range(len(design.z_names)))


def comparable_fit(design: Design, family: Any) -> FixedEffects:
    """Return the fixed-effects fit of a model, with the correction that it needs."""
    if isinstance(family, UserFamily):
        if design.varying_periods:
            raise PanelDataError(
                "A Likelihood with period effects in the bar has no fixed-effects "
                "estimator to be compared with."
            )
        design = without_unit_terms(design)
        family = family.checked(design)
    else:
        design = with_unit_intercepts(design)
        if not family.is_smooth:
            spread = FixedEffects(design, Gaussian()).plain.dispersion ** 0.5
            if not spread > 0:
                raise PanelDataError("Fixed effects fit every row exactly.")
            periods = design.n_rows / design.n_units
            family = family.smoothed(_BANDWIDTH * spread / periods ** (1 / 3))
    return FixedEffects(design, family, best_correction(design, family), True)


def benchmark(design: Design, family: Any, everything: bool = False) -> Benchmark:
    """Return the common coefficients and, in a linear model, the slopes' averages.

    `everything` adds the coefficients that rest on comparing units.
    """
    if "instruments" in family.options or has_endogenous_slopes(design):
        return as_benchmark(FixedEffects(with_common_slopes(design), Gaussian()))
    return as_benchmark(comparable_fit(design, family), everything)


def as_benchmark(fit: FixedEffects, everything: bool = False) -> Benchmark:
    """Return those coefficients of a fit."""
    design, family = fit.design, fit.family
    names = family.common_names(design) + family.effect_names(design)
    if everything or (family.is_least_squares and design.z_names != (INTERCEPT,)):
        found, kept = fit.coefficients, fit.plain.is_within | everything
    else:
        found, kept = fit.solution.common, fit.plain.profile.is_within
    places = np.flatnonzero(kept)
    labels = pd.Index([names[j] for j in places], dtype=object)
    return Benchmark(
        pd.Series(found.values[places], labels),
        (found.own + found.carried).take(places, axis=1),
        fit.clusters,
        fit.cluster_factor,
        fit.remaining_bias[places],
        fit.effective_units[places],
        fit.correction,
    )


def with_common_slopes(design: Design) -> Design:
    """Return the design in which only the intercept differs between units."""
    design = with_unit_intercepts(design)
    slopes = [j for j, name in enumerate(design.z_names) if name != INTERCEPT]
    return replace(
        design.select(range(len(design.x_names)), [design.z_names.index(INTERCEPT)]),
        X=np.vstack([design.Z.T[slopes], design.X.T]).T,
        x_names=(*(design.z_names[j] for j in slopes), *design.x_names),
    )


class Comparison(NamedTuple):
    """The test's outcome."""

    statistic: float
    df: int
    pvalue: float


def compare(
    reference: Benchmark, values: FloatArray, influence: FloatArray | None
) -> Comparison:
    """Test that `values` differ from the reference's only by chance.

    Without their `influence`, the difference is given the covariance of fixed effects,
    which is no smaller if the other estimator is efficient.
    """
    from scipy.special import fdtrc

    gaps, clusters = values - reference.values.to_numpy(), reference.clusters.nesting
    n_units = clusters.count
    of_gaps = (
        reference.influence if influence is None else influence - reference.influence
    )
    root = Spectrum.of(clusters.of_units(reference.influence)).inverse_root()
    variances, directions = np.linalg.eigh(clusters.of_units(of_gaps @ root))
    root = (root @ directions)[:, variances > _SAME]
    if not (df := root.shape[1]):
        return Comparison(0.0, 0, 1.0)
    if df >= n_units - 1:
        raise PanelDataError(
            f"{n_units} {'clusters' if clusters.columns else 'units'} are too few to "
            f"compare {len(gaps)} coefficients at once."
        )
    cov = np.diag(reference.factor * variances[variances > _SAME])
    cov += sandwich(reference.remaining_bias[:, None] * root)
    statistic = float(gaps @ root @ np.linalg.solve(cov, gaps @ root))
    # Hotelling's distribution, which tends to the chi-squared.
    scaled = statistic / df * (n_units - df) / (n_units - 1)
    return Comparison(statistic, df, float(fdtrc(df, n_units - df, scaled)))
