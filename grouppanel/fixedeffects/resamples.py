"""Least squares with unit effects on a resample of the units, without their rows.

Once a unit's effects are taken out of X and of the residuals, their cross-products are
all that the common coefficients need of it. Its effects then follow by its `response`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.fixedeffects.estimate import FixedEffects
from grouppanel.fixedeffects.index import IndexProfiler
from grouppanel.fixedeffects.instruments import endogenous
from grouppanel.fixedeffects.profile import Geometry, Profile
from grouppanel.fixedeffects.solution import UnitEffects
from grouppanel.numerics.elimination import diagonal, invert
from grouppanel.numerics.stacks import stack_times
from grouppanel.panel.statistics import unit_statistics
from grouppanel.panel.weighting import take, weighted
from grouppanel.panel.within import unit_sums

# How far a resample must be from losing a coefficient, as a factor on the sum of
# squares at which it would. Nearer than that, only its rows can tell.
MARGIN = 1e4
_LEAST_SHARE = 1e-6  # of a sum of squares, if it is to keep its digits


@dataclass(frozen=True)
class UnitFits:
    """What each unit brings to a resample."""

    profile: Profile  # of the whole panel
    roots: FloatArray  # (., p + 1) of the cross-products, with the residuals last
    root_starts: IntArray
    spare_rows: IntArray
    unit_weights: FloatArray | None
    free: IntArray  # the common parameters that are not held at zero, by priority
    sizes: FloatArray  # their sums of squares, and last the outcome's

    @classmethod
    def of(cls, fit: FixedEffects) -> Self | None:
        """Return those of a fit that is plain least squares."""
        design = fit.design
        if not fit.family.is_least_squares or fit.correction is not None:
            return None
        if design.sweeps_levels or endogenous(design):
            return None
        solution = fit.plain
        profiler, profile = solution.profiler, solution.profile
        assert isinstance(profiler, IndexProfiler)
        rest = profiler.by_row(
            profile, lambda rows, X: np.vstack([X, rows.scores / rows.weights])
        )
        statistics = unit_statistics(
            rest[:, :0],
            rest[:, :-1],
            rest[:, -1],
            design.starts,
            weights=design.row_weights,
            keep="E_roots",
        )
        assert statistics.E_roots is not None
        free = [j for j in design.x_priority() if profile.bread[j, j]]
        return cls(
            profile,
            statistics.E_roots,
            statistics.root_starts,
            solution.spare_rows,
            design.unit_weights,
            np.array(free, dtype=np.intp),
            profiler.sums_of_squares[[*free, -1]],
        )

    def resample(self, units: IntArray) -> "Resample | None":
        """Return the fit of some units, if they clearly identify every coefficient."""
        whole, free = self.profile, self.free
        copies = np.bincount(units, minlength=len(self.spare_rows))
        masses = weighted(copies, self.unit_weights)
        counts = self.root_starts[1:] - self.root_starts[:-1]
        crossed = (self.roots.T * masses.repeat(counts)) @ self.roots
        among_free, gradient = (free[:, None], free), crossed[:-1, -1]
        bread = np.zeros_like(whole.bread)
        bread[among_free] = invert(crossed[among_free], MARGIN * self.sizes[:-1])
        step = bread @ gradient
        ssr = crossed[-1, -1] - gradient @ step
        df = masses @ self.spare_rows - len(free)
        if (
            np.count_nonzero(bread.diagonal()) < len(free)
            or ssr <= _LEAST_SHARE * (crossed[-1, -1] + _LEAST_SHARE * self.sizes[-1])
            or min(df, copies @ self.spare_rows - len(free)) < 1
            or not self._keeps_aliases(copies)
        ):
            return None
        profile = replace(
            self._of_units(units, copies, step),
            hessian=crossed[:-1, :-1],
            bread=bread,
            loglike=-ssr / 2,
        )
        found = Resample(self, units, profile, ssr / df)
        return found if np.isfinite(found.values).all() else None

    def _keeps_aliases(self, copies: IntArray) -> bool:
        """Say whether each alias moves the drawn units' effects beyond rounding."""
        moves = self.profile.geometry.alias_moves
        if not moves.size:
            return True
        squares = stack_times(moves.mT**2, self.profile.geometry.mean_squares)
        return bool(((copies - _LEAST_SHARE) @ squares > 0).all())

    def _of_units(self, units: IntArray, copies: IntArray, step: FloatArray) -> Profile:
        """Return their part of the profile, a `step` away, and without its scores."""
        whole, geometry = self.profile, self.profile.geometry
        effects = (whole.effects - whole.falls(step)).take(units, axis=0)
        response, inverse, products = (
            each.take(units, axis=0)
            for each in (whole.response, whole.inverse, whole.information)
        )
        basis = geometry.basis.copy()
        if geometry.has_intercept and len(basis) > 1:
            # The working intercept is at the means of Z, and those have moved.
            totals = copies @ whole.information[:, 0]
            shifts = totals / totals[0]
            for j in range(1, len(basis)):
                basis[:, j] -= shifts[j] * basis[:, 0]
                for values in (effects, response, inverse, inverse.mT):
                    values[:, 0] += shifts[j] * values[:, j]
                for values in (products, products.mT):
                    values[:, j] -= shifts[j] * values[:, 0]
        return replace(
            whole,
            geometry=Geometry(
                basis=basis,
                order=geometry.order,
                has_intercept=geometry.has_intercept,
                identified=geometry.identified.take(units, axis=0),
                products=products,
                variances=diagonal(inverse),
                aliases=geometry.aliases,
                alias_moves=-stack_times(response, geometry.aliases),
            ),
            common=whole.common + step,
            effects=effects,
            diverging=np.zeros(effects.shape, dtype=bool),
            information=products,
            inverse=inverse,
            response=response,
            scores=np.zeros((len(units), 0)),
            unit_curvatures=None,
            unit_loglikes=None,
        )


@dataclass(frozen=True)
class Resample(UnitEffects):
    """The estimates on some `units`, which may repeat."""

    fits: UnitFits
    units: IntArray
    profile: Profile
    variance: float

    @property
    def unit_weights(self) -> FloatArray | None:
        """The units' sampling weights."""
        return take(self.fits.unit_weights, self.units)

    @property
    def dispersion(self) -> float:
        """The variance of an error."""
        return self.variance

    @property
    def spare_rows(self) -> IntArray:
        """Each unit's number of rows, less its effects."""
        return self.fits.spare_rows[self.units]

    def unit_squares(self) -> FloatArray:
        """Return each unit's sum of squared residuals."""
        fits = self.fits
        contrast = np.append(fits.profile.common - self.profile.common, 1.0)
        return unit_sums((fits.roots @ contrast) ** 2, fits.root_starts)[self.units]
