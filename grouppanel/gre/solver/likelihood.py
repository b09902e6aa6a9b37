"""A likelihood and a prior on one design: all that the search and the results ask for.

EAMP maximises over *working* parameters, which belong to standardised columns. Results
hold `Parameters`, in the user's units, and either is derived from the other here.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.gre.kernels._integrals import Integrals
from grouppanel.gre.options import Assumptions
from grouppanel.gre.record import Parameters
from grouppanel.gre.solver.distributions import Distribution
from grouppanel.gre.solver.priors import NormalLayout, Stage, prior_layout
from grouppanel.gre.solver.standardise import (
    Standardisation,
    column_scaling,
    standard_columns,
)
from grouppanel.numerics.rules import Rule, gauss_hermite
from grouppanel.panel.design import Design
from grouppanel.panel.scaling import Scaling


class Working(NamedTuple):
    """The working parameters, in the order of the kernels' vector."""

    by_group: np.ndarray  # (G, .) a prior's layout, then any error variance by group
    common: np.ndarray  # the p common parameters, then any common error variance
    log_counts: FloatArray = np.zeros(0)  # (G,) under variational Bayes

    def vector(self) -> FloatArray:
        """Return them as one vector."""
        return np.concatenate([self.by_group.ravel(), self.common, self.log_counts])

    def like(self, vector: np.ndarray) -> "Working":
        """Return a vector split up as these are."""
        first, last = self.by_group.size, self.by_group.size + len(self.common)
        by_group = vector[:first].reshape(self.by_group.shape)
        return Working(by_group, vector[first:last], vector[last:])

    def take(self, groups: IntArray) -> "Working":
        """Return the given groups, in that order."""
        counts = self.log_counts[groups] if len(self.log_counts) else self.log_counts
        return Working(self.by_group[groups], self.common, counts)


class IntegratedLikelihood(ABC):
    """A subclass supplies a kernel, a start and the posteriors."""

    constant = 0.0  # the terms of the log-likelihood that the kernel leaves out
    noise = 1.0  # roughly the variance of a standardised error
    effect_limit = np.inf  # standardised effects beyond this change nothing
    precision = 1e-12  # of a unit's log-likelihood
    default_starts = 20

    def __init__(
        self, design: Design, assumptions: Assumptions, n_points: int = 1
    ) -> None:
        self.design = design
        self.assumptions = assumptions
        self.layout = prior_layout(design, assumptions)
        self.n_common = len(design.x_names)
        self.order: IntArray = np.arange(design.n_units)  # for visiting the units
        self.n_points = n_points  # of quadrature, for each effect

    @abstractmethod
    def kernel(self, n_groups: int, rough: bool = False) -> Integrals:
        """Return a new kernel; if `rough`, Laplace stands in for quadrature."""

    @abstractmethod
    def start(self) -> Working:
        """Return a start for one group."""

    @abstractmethod
    def posterior(
        self, parameters: Parameters, units: slice, labels: IntArray, rule: Rule
    ) -> Distribution:
        """Return the posteriors of adjacent `units`, given their groups."""

    @cached_property
    def scaling(self) -> Scaling:
        """How the columns are standardised."""
        return column_scaling(self.design, self.assumptions)

    @cached_property
    def scale(self) -> Standardisation:
        """What that does to the coefficients."""
        return Standardisation.of(self.design, self.scaling, self.assumptions.mean)

    def column_sizes(self) -> FloatArray:
        """Return the root mean square of each standardised column of ``[Z X y]``."""
        columns = standard_columns(self.design, self.scaling, slice(None))
        sizes = np.sqrt(np.einsum("rj,rj->j", columns, columns) / len(columns))
        sizes[sizes == 0] = 1.0
        if not self.assumptions.family.is_least_squares:  # the link sets the units
            sizes[-1] = 1.0
        return np.append(np.ones(self.layout.size - self.scaling.q), sizes)

    def rule(self, rough: bool = False) -> Rule:
        """Return the nodes of the integrals: a single one, without quadrature."""
        return gauss_hermite(1 if rough else self.n_points, self.layout.size)

    def averaging_rule(self) -> Rule:
        """Return the points over which predictions are averaged."""
        return self.rule()

    def bounds(self, stage: Stage = Stage.FINAL) -> tuple[FloatArray, FloatArray]:
        """Return the (2, .) bounds of one group's parameters, and of the common."""
        limit = self.effect_limit
        means = np.full((2, self.layout.n_means), [[-limit], [limit]])
        spread = self.layout.bounds(stage, self.noise, limit)
        common = np.full((2, self.n_common), [[-np.inf], [np.inf]])
        return np.hstack([means, spread]), common

    def parameters(self, working: Working) -> Parameters:
        """Return working parameters in the user's units."""
        layout, d = self.layout, self.layout.size
        means, common = self.scale.restore(
            layout.means(working.by_group), working.common[: self.n_common]
        )
        spread = layout.unpack(working.by_group, self.scale.basis[:d, :d])
        counts = np.exp(working.log_counts) if len(working.log_counts) else None
        return Parameters(common, means, counts=counts, **spread)

    def working(self, parameters: Parameters) -> Working:
        """Undo `parameters`."""
        layout, d = self.layout, self.layout.size
        means, common = self.scale.apply(parameters.means, parameters.common)
        spread = layout.pack(parameters, self.scale.inverse[:d, :d])
        by_group = np.hstack([means[:, : layout.n_means], spread])
        if parameters.counts is None:
            return Working(by_group, common)
        return Working(by_group, common, np.log(parameters.counts))

    def standardised(self, parameters: Parameters) -> tuple[FloatArray, ...]:
        """Return the standardised means, factors and common parameters."""
        assert parameters.factors is not None
        d = self.layout.size
        means, common = self.scale.apply(parameters.means, parameters.common)
        return means, self.scale.inverse[:d, :d] @ parameters.factors, common

    def typical_changes(self, working: Working) -> FloatArray:
        """Return a change in each parameter that is about as large as the noise.

        It is measured on the columns, so it is the same change in any working units.
        """
        layout, sizes = self.layout, self.column_sizes()
        effects, common = np.split(1 / sizes[:-1], [layout.size])
        changes = working.like(np.full(len(working.vector()), sizes[-1]))  # variances
        changes.common[: self.n_common] = common
        changes.by_group[:, : layout.n_means] = effects[: layout.n_means]
        if isinstance(layout, NormalLayout):
            rows, columns = np.nonzero(layout.factor_slots >= 0)
            changes.by_group[:, layout.factor_slots[rows, columns]] = effects[rows]
            if layout.steps is not None:
                changes.by_group[:, layout.n_params - 1] = 1 / sizes[-1]
        changes.log_counts[:] = self.noise**-0.5
        return self.noise**0.5 * changes.vector()
