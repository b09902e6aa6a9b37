"""What a fit found, in the user's units. This is what a saved file holds."""

from dataclasses import field, replace
from typing import Self

import numpy as np

from grouppanel._records import record
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.fixedeffects.absorbing import Projection
from grouppanel.gfe.options import Options
from grouppanel.grouping.mixture.record import Mixture
from grouppanel.inference.covariance import Covariance
from grouppanel.panel.design import Design


@record("gfe.group_fit")
class GroupFit:
    """The estimates for one partition.

    The marks and the covariance are of the stacked parameters. One that is marked
    unidentified or infinite still has a value that predicts correctly.
    """

    labels: IntArray
    common: FloatArray
    effects: FloatArray
    rank: int  # the number of free parameters
    unidentified: BoolArray
    infinite: BoolArray
    confounded: BoolArray  # what took up an unidentified common parameter
    covariance: Covariance | None = None  # None in a half, or under the bootstrap
    unit_weights: FloatArray | None = None
    projection: Projection | None = None  # the effects of absorbed levels

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self.effects)

    @property
    def sizes(self) -> IntArray:
        """Each group's number of units."""
        return np.bincount(self.labels, minlength=self.n_groups)

    @property
    def masses(self) -> FloatArray:
        """Each group's total of the units' weights."""
        return np.bincount(self.labels, self.unit_weights, self.n_groups).astype(float)

    @property
    def places(self) -> IntArray:
        """Where the (G, k) effects stand among the stacked parameters."""
        return self.split(np.arange(len(self.infinite)))[1]

    def without_levels(self, design: Design) -> Design:
        """Return a design in which any absorbed levels are part of X and the offset."""
        return design if self.projection is None else self.projection.design(design)

    def stacked(self) -> FloatArray:
        """Return all the parameters as one vector."""
        return np.append(self.common, self.effects)

    def split(self, stacked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the common part (p,) and the groups' part (G, k) of a vector."""
        p = len(self.common)
        return stacked[:p], stacked[p:].reshape(self.effects.shape)

    def at(self, stacked: FloatArray) -> Self:
        """Return the fit with other values of its parameters."""
        common, effects = self.split(stacked)
        return replace(self, common=common, effects=effects)

    def shown(self) -> tuple[FloatArray, FloatArray]:
        """Return `common` and `effects`, infinite or NaN where not estimated."""
        values = np.where(self.unidentified, np.nan, self.stacked())
        return self.split(np.where(self.infinite, np.copysign(np.inf, values), values))

    def shares(self) -> FloatArray:
        """Return (G, k) weights for averaging each effect over units that have it."""
        _, estimated = self.split(~(self.unidentified | self.infinite))
        counts = estimated * self.masses[:, None]
        return counts / np.maximum(counts.sum(axis=0), 1e-300)

    def coefficients(self) -> FloatArray:
        """Return the coefficients. Averages are over the groups that have a value."""
        common, effects = self.shown()
        shares = self.shares()
        averages = (shares * np.where(shares > 0, effects, 0.0)).sum(axis=0)
        return np.append(common, np.where(shares.any(axis=0), averages, np.nan))

    def comparable(self) -> BoolArray:
        """Mark the coefficients that are finite, and took up no dropped one."""
        common, effects = self.split(self.confounded)
        confounded = np.append(common, effects.any(axis=0))
        return np.isfinite(self.coefficients()) & ~confounded


@record("gfe.classification")
class Classification:
    """How the groups were found."""

    # Columns with an entry for each number of groups that was tried.
    selection: dict[str, np.ndarray] = field(default_factory=dict)
    capped: bool = False  # whether the limit on that number is what stopped it
    classes: IntArray | None = None  # double GFE: each unit's class on each moment
    n_formed: int | None = None  # the groups before any iteration emptied one
    n_iterations: int = 0  # those that moved a unit
    n_starts: int | None = None  # of k-means, or of the joint estimator
    n_starts_at_best: int | None = None


@record("gfe.within")
class Within:
    """What an effect for every unit gave: of p + k coefficients, or of k effects."""

    coefficients: FloatArray
    uncorrected: FloatArray | None  # None if they must be computed again
    moments: FloatArray  # (N, k) the scaled effects, on which units are classified
    residual_df: int
    between: BoolArray  # (p,) the common parameters that come from comparing units
    n_estimated: IntArray  # (k,) the units that have a usable estimate of each effect
    n_trimmed: IntArray  # (k,) near-stayers
    n_diverging: int  # units with an infinite effect
    integrated: BoolArray  # (k,) the averages that take the effects to be normal
    uncorrectable: BoolArray  # the coefficients that some half panel lacks
    remaining_bias: FloatArray  # roughly, after the correction
    effective_units: FloatArray  # that each coefficient rests on
    is_iterated: bool  # whether the analytical correction was
    correction_failed: bool = False  # the analytical one, which was then left out


@record("gfe.fit")
class Fit:
    """The estimates on the whole panel, and for the jackknife those on its halves."""

    options: Options
    classification: Classification
    whole: GroupFit
    llf: float
    ssr: float | None  # None unless the family is least squares
    converged: bool
    halves: tuple[GroupFit, ...] = ()
    half_weights: tuple[float, ...] = ()
    # That of the coefficients, where it does not follow from that of `whole`.
    cov: FloatArray | None = None
    within: Within | None = None
    mixture: Mixture | None = None  # then `whole` has each unit's likeliest group
    # The instruments' F for each endogenous regressor.
    first_stage: dict[str, float] = field(default_factory=dict)

    def correctable(self) -> BoolArray:
        """Mark the coefficients that mean the same in the panel and in each half."""
        return np.all([fit.comparable() for fit in (self.whole, *self.halves)], axis=0)

    def coefficients(self) -> FloatArray:
        """Return the coefficients, with their bias correction if there is one."""
        if self.within is not None:
            return self.within.coefficients
        if self.mixture is not None:
            return np.append(
                self.whole.common, self.mixture.shares @ self.whole.effects
            )
        values = self.whole.coefficients()
        if self.halves:
            kept = self.correctable()
            halves = np.array([half.coefficients()[kept] for half in self.halves])
            values[kept] = 2 * values[kept] - np.array(self.half_weights) @ halves
        return values
