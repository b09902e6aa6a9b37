"""The second step: estimation when the groups are given.

Classification, the jackknife and the covariance need nothing of a model but this.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.fixedeffects.absorbing import Projection
from grouppanel.gfe.record import GroupFit
from grouppanel.inference.covariance import Covariance, GroupedInfluence
from grouppanel.numerics.bordered import Bordered
from grouppanel.panel.design import Design
from grouppanel.panel.limits import MAX_CELLS, MAX_COLUMNS, check_size

_Value = TypeVar("_Value")


class Solution(NamedTuple):
    """A maximum for one partition, in whatever coordinates suit the step."""

    labels: IntArray
    common: FloatArray
    effects: FloatArray
    loglike: float  # for least squares, minus half the sum of squares
    converged: bool = True
    # Beside absorbed levels: the step whose coordinates these are, and their effects.
    step: Any = None
    projection: Projection | None = None

    def stacked(self) -> FloatArray:
        """Return all the parameters as one vector."""
        return np.append(self.common, self.effects)

    def record(
        self,
        rank: int,
        unidentified: BoolArray,
        infinite: BoolArray,
        confounded: BoolArray,
        design: Design,
    ) -> GroupFit:
        """Return a record of the values as they stand, with their rank and marks."""
        values = self.labels, self.common, self.effects
        marks = unidentified, infinite, confounded
        return GroupFit(*values, int(rank), *marks, unit_weights=design.unit_weights)


def group_columns(design: Design, labels: IntArray) -> FloatArray:
    """Return the (n, G k) columns that the flat effects multiply."""
    k = len(design.varying_names)
    n_groups = labels.max() + 1
    rows = np.arange(design.n_rows)
    remedy = "Use fewer groups."
    check_size("Columns of the groups' effects", n_groups * k, MAX_COLUMNS, remedy)
    check_size(
        "Numbers in those", design.n_rows * n_groups * k, MAX_CELLS // 10, remedy
    )
    columns, firsts = np.zeros((n_groups * k, design.n_rows)), k * labels[design.unit]
    for j, column in enumerate(design.Z.T):
        columns[firsts + j, rows] = column
    if design.varying_periods and design.period is not None:
        columns[firsts + len(design.z_names) + design.period, rows] = 1.0
    return design.demean(columns.T) if design.entity_effects else columns.T


def _unchanged(value: _Value) -> _Value:
    return value


class Reporting(NamedTuple):
    """The linear map T from a `Solution`'s parameters to those of its `GroupFit`."""

    covariance: Callable[[Covariance], Covariance] = _unchanged  # V to T V T'
    pull_back: Callable[[FloatArray], FloatArray] = _unchanged  # C to C T


class Equations(NamedTuple):
    """The first-order conditions at a `Solution`, in its coordinates."""

    system: Bordered  # minus their Jacobian
    scores: Callable[[IntArray, bool], GroupedInfluence]  # of some units; if True, rows
    reporting: Reporting


class SecondStep(ABC):
    """One model on one design. Threads share it, so it keeps no state between calls."""

    design: Design

    @abstractmethod
    def maximise(self, labels: IntArray, start: Solution | None = None) -> Solution:
        """Fit labels 0..G-1, none of them unused; a `start` has as many groups."""

    @abstractmethod
    def unit_loglikes(self, solution: Solution) -> Iterator[FloatArray]:
        """Yield, group by group, every unit's log-likelihood (N,) in that group."""

    @abstractmethod
    def unit_scores(self, solution: Solution) -> FloatArray:
        """Return the (N, p + k) scores in `common` and in a unit's group's effects."""

    @abstractmethod
    def finish(self, solution: Solution) -> tuple[GroupFit, Equations]:
        """Return a solution that was found without a `start`, in the user's units."""

    def llf(self, solution: Solution) -> float:
        """Return the full log-likelihood, constants included."""
        return solution.loglike
