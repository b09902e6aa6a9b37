"""What a maximisation over groups asks of a model.

It moves *working* parameters, which belong to standardised columns. Results hold the
user's units, and a likelihood derives either from the other.
"""

from abc import ABC, abstractmethod
from enum import Enum
from typing import NamedTuple

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.families.builtin import NegativeBinomial, Poisson
from grouppanel.families.family import Family, IndexFamily
from grouppanel.grouping.kernels._components import Components
from grouppanel.panel.conditioning import distances_from_zero
from grouppanel.panel.design import Design
from grouppanel.panel.scaling import Scaling


class Stage(Enum):
    """What a run is for, which sets the bounds of any spread within groups."""

    FIXED_EFFECTS = "the spread is held at zero"
    SEARCH = "the spread stays just above zero, so that it can grow again"
    FINAL = "the spread is free"


class Working(NamedTuple):
    """The working parameters, in the order of the kernels' vector."""

    by_group: np.ndarray  # (G, .) the means of the effects, and then any spread
    common: np.ndarray  # the p common parameters, then any common error variance
    # Of a mixture, the logit's (G, m); under variational Bayes, the (G,) log counts.
    log_shares: np.ndarray = np.zeros(0)

    def vector(self) -> FloatArray:
        """Return them as one vector."""
        return np.concatenate([part.ravel() for part in self])

    def like(self, vector: np.ndarray) -> "Working":
        """Return a vector split up as these are."""
        first, last = self.by_group.size, self.by_group.size + len(self.common)
        by_group = vector[:first].reshape(self.by_group.shape)
        log_shares = vector[last:].reshape(self.log_shares.shape)
        return Working(by_group, vector[first:last], log_shares)

    def take(self, groups: IntArray) -> "Working":
        """Return the given groups, in that order."""
        shares = self.log_shares[groups] if len(self.log_shares) else self.log_shares
        return Working(self.by_group[groups], self.common, shares)


def kernel_design(design: Design, family: IndexFamily) -> tuple[Design, float]:
    """Return the family's, but without any terms that depend on a dispersion."""
    return (Poisson() if family.has_dispersion else family).kernel_design(design)


def effect_limit(design: Design, family: IndexFamily, scaling: Scaling) -> float:
    """Return the size beyond which a standardised effect changes nothing."""
    distance = distances_from_zero(design, scaling).max(initial=1.0)
    return (abs(family.level(design)) + family.index_limit) * max(distance / 3, 1.0)


class GroupLikelihood(ABC):
    """Each unit's likelihood in each group, on one design."""

    design: Design
    family: Family
    order: IntArray  # for visiting the units
    n_common: int  # p
    n_means: int  # of a group's working parameters

    constant = 0.0  # the terms of the log-likelihood that the kernel leaves out
    noise = 1.0  # roughly the variance of a standardised error
    effect_limit = np.inf  # standardised effects beyond this change nothing
    precision = 1e-12  # of a unit's log-likelihood
    default_starts = 20
    n_points = 1  # of quadrature, for each effect
    n_tied = 0  # a group's parameters that the others determine

    @abstractmethod
    def kernel(self, n_groups: int, rough: bool = False) -> Components:
        """Return a new kernel; if `rough`, Laplace stands in for quadrature."""

    @abstractmethod
    def start(self) -> Working:
        """Return a start for one group."""

    @abstractmethod
    def bounds(self, stage: Stage = Stage.FINAL) -> tuple[FloatArray, FloatArray]:
        """Return the (2, .) bounds of one group's parameters, and of the common."""

    @abstractmethod
    def coefficients(self, working: Working) -> tuple[FloatArray, FloatArray]:
        """Return the (p,) common parameters and (G, d) mean effects: an affine map."""

    @abstractmethod
    def typical_changes(self, working: Working) -> FloatArray:
        """Return a change in each parameter that is about as large as the noise."""

    @abstractmethod
    def group_order(self, working: Working) -> IntArray:
        """Return the order in which results number the groups."""

    def scorer(self, n_groups: int) -> Components:
        """Return a kernel whose `scores` are right for each unit by itself."""
        return self.kernel(n_groups)

    @property
    def is_least_squares(self) -> bool:
        """Whether the groups of least squares are a start for these."""
        return self.family.is_least_squares

    @property
    def has_spread(self) -> bool:
        """Whether the effects vary within a group."""
        return False

    def is_at_floor(self, working: Working) -> BoolArray:
        """Mark the groups whose own variance has fallen as far as it may."""
        return np.zeros(len(working.by_group), dtype=bool)

    def count_parameters(self, n_groups: int) -> int:
        """Return the number of free parameters, less those of the groups' shares."""
        by_group, common = self.bounds()
        n_free_common = int((common[0] < common[1]).sum())
        return n_groups * (by_group.shape[1] - self.n_tied) + n_free_common

    def draw_effects(
        self, working: Working, labels: IntArray, rng: np.random.Generator
    ) -> FloatArray:
        """Return the effects of new units in the given groups."""
        return self.coefficients(working)[1][labels]

    def error_variances(self, working: Working) -> FloatArray | None:
        """Return each group's variance of a Gaussian error, if there is one."""
        return None

    def dispersion(self, working: Working) -> float | None:
        """Return the negative binomial's, which is the last common parameter."""
        return float(working.common[-1]) if self.family.has_dispersion else None

    def _with_dispersion(self, common: FloatArray) -> FloatArray:
        """Append the family's to working common parameters, if it has one."""
        if not self.family.has_dispersion:
            return common
        return np.append(common, self.family.dispersion)

    def _with_dispersion_bounds(self, bounds: FloatArray) -> FloatArray:
        if not self.family.has_dispersion:
            return bounds
        return np.column_stack([bounds, NegativeBinomial.limits])
