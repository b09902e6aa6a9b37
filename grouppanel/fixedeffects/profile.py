"""The likelihood of the common parameters, with each unit's effects at their best."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.fixedeffects.absorbing import Projection
from grouppanel.numerics.stacks import count_marks, stack_times, totals
from grouppanel.panel.design import Design

_ROUNDING = 1e-10  # as a share of a sum of squares


@dataclass(frozen=True)
class Geometry:
    """What the regressors identify, whatever the outcomes are."""

    basis: FloatArray  # (k, k) the user's effects are basis @ the working ones
    order: IntArray  # (k,) the working effect that stands for each of the user's
    has_intercept: bool  # whether the first working effect is one
    identified: BoolArray  # (N, k) not spanned by the unit's earlier effects
    products: FloatArray  # (N, k, k) Z'Z
    variances: FloatArray  # (N, k) the diagonal of its inverse
    aliases: FloatArray  # (p, m) each moves `common` and leaves the fit, provided that
    alias_moves: FloatArray  # (N, k, m) the effects move by this

    @property
    def is_aliased(self) -> BoolArray:
        """Mark the common parameters that variation within units cannot tell."""
        return (self.aliases != 0).any(axis=1)

    @property
    def is_ever_identified(self) -> BoolArray:
        """Mark the (k,) effects that some unit identifies."""
        return count_marks(self.identified) > 0

    @property
    def mean_squares(self) -> FloatArray:
        """The (k,) diagonal of `products`, averaged over the units."""
        return totals(self.products).diagonal() / len(self.products)

    @cached_property
    def moved_effects(self) -> BoolArray:
        """Mark (k, m) the effects that each alias moves by more than rounding."""
        squares = np.einsum("nkm,k->km", self.alias_moves**2, self.mean_squares)
        return squares > _ROUNDING * squares.max(axis=0, initial=0.0)

    def reported(self, effects: FloatArray) -> FloatArray:
        """Return (..., k) working effects in the user's units."""
        is_infinite = np.isinf(effects)
        values = np.dot(np.where(is_infinite, 0.0, effects), self.basis.T)
        return np.where(is_infinite[..., self.order], effects[..., self.order], values)


@dataclass(frozen=True)
class Profile:
    """The units' best effects at one value of `common`, and the derivatives there."""

    geometry: Geometry
    common: FloatArray  # (p,)
    effects: FloatArray  # (N, k) zero where they are not identified
    diverging: BoolArray  # (N, k) their best value is infinite
    information: FloatArray  # (N, k, k) minus the Hessian in the effects
    inverse: FloatArray  # (N, k, k)
    response: FloatArray  # (N, k, p)
    scores: FloatArray  # (N, p) of the profile likelihood
    hessian: FloatArray  # (p, p) minus that of the profile likelihood
    bread: FloatArray  # (p, p) its inverse; zero for a parameter that is not estimated
    infinite: BoolArray  # (p,)
    loglike: float  # for least squares, minus half the sum of squares
    converged: bool = True
    unit_curvatures: FloatArray | None = None  # (N, p) parts of the Hessian's diagonal
    unit_loglikes: FloatArray | None = None  # (N,) the kernel's, without unit weights

    @property
    def gradient(self) -> FloatArray:
        """The sum of the `scores`."""
        return totals(self.scores)

    def falls(self, move: FloatArray) -> FloatArray:
        """Return how far the (N, k) effects fall if `common` rises by `move`."""
        return stack_times(self.response, move)

    @cached_property
    def influence(self) -> FloatArray:
        """Each unit's (N, p) influence on `common`."""
        return self.scores @ self.bread.T

    @property
    def is_within(self) -> BoolArray:
        """Mark the common parameters that variation within units estimates."""
        return (self.bread.diagonal() != 0) & ~self.geometry.is_aliased

    @property
    def rank(self) -> int:
        """The number of free parameters, the units' effects among them."""
        free = (self.bread.diagonal() != 0) | self.infinite
        return int(free.sum() + np.count_nonzero(self.geometry.identified))


class Profiler(ABC):
    """One model on one design."""

    design: Design
    projection: Projection | None = None  # which made that design, under ``absorb``

    @abstractmethod
    def maximise(self) -> Profile:
        """Return the profile at its maximum."""

    @abstractmethod
    def at(self, common: FloatArray, near: Profile) -> Profile:
        """Return the profile at another value of `common`."""

    @abstractmethod
    def llf(self, profile: Profile) -> float:
        """Return the full log-likelihood, constants included."""
