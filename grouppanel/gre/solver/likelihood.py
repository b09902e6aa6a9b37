"""A likelihood and a prior on one design: all that the search and the results ask."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.gre.options import Assumptions
from grouppanel.gre.record import Parameters
from grouppanel.gre.solver.distributions import Distribution
from grouppanel.gre.solver.priors import NormalLayout, prior_layout
from grouppanel.grouping.labels import group_order
from grouppanel.grouping.likelihood import GroupLikelihood, Stage, Working
from grouppanel.grouping.standardise import Standardisation, standard_columns
from grouppanel.numerics.rules import Rule, gauss_hermite
from grouppanel.panel.conditioning import Conditioned, conditioned
from grouppanel.panel.design import Design
from grouppanel.panel.scaling import Scaling


def column_scaling(design: Design, assumptions: Assumptions) -> Scaling:
    """Centre and scale the columns, as far as that leaves the prior's form alone."""
    if assumptions.mean == "zero":  # no period effect can make up for a shift
        design = replace(design, varying_periods=False)
    scaling = Scaling.grouped(design)
    shift, scale = scaling.shift.copy(), scaling.scale.copy()
    for j, intercept in enumerate(scaling.anchor[: scaling.q]):
        together = any({j, intercept} <= set(block) for block in design.blocks)
        if assumptions.cov == "diagonal" or not together:
            scale[j] = np.hypot(shift[j], scale[j])
            shift[j] = 0.0
    if not assumptions.family.is_least_squares:
        shift[-1], scale[-1] = 0.0, 1.0
    return replace(scaling, shift=shift, scale=scale)


class IntegratedLikelihood(GroupLikelihood):
    """A subclass supplies a kernel, a start and the posteriors."""

    def __init__(
        self, design: Design, assumptions: Assumptions, n_points: int = 1
    ) -> None:
        self.design, self.family = design, assumptions.family
        self.assumptions = assumptions
        self.layout = prior_layout(design, assumptions)
        self.n_common, self.n_means = len(design.x_names), self.layout.n_means
        self.order = np.arange(design.n_units)
        self.n_points = n_points

    @abstractmethod
    def posterior(
        self, parameters: Parameters, units: slice, labels: IntArray, rule: Rule
    ) -> Distribution:
        """Return the posteriors of adjacent `units`, given their groups."""

    @cached_property
    def conditioned(self) -> Conditioned:
        """The columns that the kernels read, as far as that leaves the prior alone."""
        design, assumptions = self.design, self.assumptions
        is_one_block = assumptions.cov == "full" and len(design.blocks) == 1
        if assumptions.mean == "free":
            mixes_varying = is_one_block or assumptions.cov == "zero"
            return conditioned(design, mixes_varying=mixes_varying)
        found, mixing = conditioned(
            replace(design, varying_periods=False), mixes_varying=False
        )
        if mixing is None:
            return Conditioned(design)
        with_periods = np.eye(design.n_periods + len(mixing))
        with_periods[design.n_periods :, design.n_periods :] = mixing
        return Conditioned(replace(found, varying_periods=True), with_periods)

    @cached_property
    def scaling(self) -> Scaling:
        """How those are standardised."""
        return column_scaling(self.conditioned.design, self.assumptions)

    @cached_property
    def scale(self) -> Standardisation:
        """What that does to the coefficients."""
        shifts = self.assumptions.mean != "zero"
        scale = Standardisation.of(self.design, self.scaling, shifts)
        return scale.mixed_by(self.conditioned.mixing)

    def standard_columns(self, chosen: slice = slice(None)) -> FloatArray:
        """Return some columns of ``[Z X y]``, as the kernels read them."""
        return standard_columns(self.conditioned.design, self.scaling, chosen)

    @property
    def is_least_squares(self) -> bool:
        """Whether the groups of least squares are a start for these."""
        return self.family.is_least_squares and self.assumptions.mean == "free"

    @property
    def has_spread(self) -> bool:
        """Whether the effects vary within a group."""
        return self.assumptions.cov != "zero"

    def column_sizes(self) -> FloatArray:
        """Return the root mean square of each standardised column of ``[Z X y]``."""
        columns = self.standard_columns()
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

    def coefficients(self, working: Working) -> tuple[FloatArray, FloatArray]:
        """Return the common parameters and the priors' means."""
        means, common = self.scale.restore(
            self.layout.means(working.by_group), working.common[: self.n_common]
        )
        return common, means

    def group_order(self, working: Working) -> IntArray:
        """Order the groups by their means or, if these are all zero, by variance."""
        parameters = self.parameters(working)
        if self.n_means:
            return group_order(parameters.means, path=self.design.varying_periods)
        variances = np.einsum("gtt->g", parameters.covariances()) / self.layout.size
        errors = parameters.error_variances
        return group_order(variances if errors is None else variances + errors)

    def round_to_zero(self, working: Working) -> None:
        """Write as zero the entries of a factor that have all but reached it."""
        layout = self.layout
        if isinstance(layout, NormalLayout) and layout.steps is None:
            factor = working.by_group[:, layout.n_means : layout.n_params]
            factor[np.abs(factor) < 3e-5 * self.noise**0.5] = 0.0

    def draw_effects(
        self, working: Working, labels: IntArray, rng: np.random.Generator
    ) -> FloatArray:
        """Return draws from the priors of the given groups."""
        parameters = self.parameters(working)
        means = parameters.means[labels]
        if parameters.shapes is not None:
            shapes = parameters.shapes[labels]
            return means + np.log(rng.gamma(shapes, 1 / shapes).clip(1e-300))
        assert parameters.factors is not None
        normals = rng.standard_normal(means.shape)
        for group, factor in enumerate(parameters.factors):
            means[labels == group] += normals[labels == group] @ factor.T
        return means

    def error_variances(self, working: Working) -> FloatArray | None:
        """Return each group's variance of a Gaussian error, if there is one."""
        return self.parameters(working).error_variances

    def parameters(self, working: Working) -> Parameters:
        """Return working parameters in the user's units."""
        layout, d = self.layout, self.layout.size
        common, means = self.coefficients(working)
        spread = layout.unpack(working.by_group, self.scale.basis[:d, :d])
        is_variational = working.log_shares.shape == (len(means),)
        counts = np.exp(working.log_shares) if is_variational else None
        logit = working.log_shares if working.log_shares.ndim == 2 else None
        return Parameters(common, means, counts=counts, logit=logit, **spread)

    def working(self, parameters: Parameters) -> Working:
        """Undo `parameters`."""
        layout, d = self.layout, self.layout.size
        means, common = self.scale.apply(parameters.means, parameters.common)
        spread = layout.pack(parameters, self.scale.inverse[:d, :d])
        by_group = np.hstack([means[:, : layout.n_means], spread])
        if parameters.logit is not None:
            return Working(by_group, common, parameters.logit)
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
        changes.log_shares[:] = self.noise**-0.5
        return self.noise**0.5 * changes.vector()
