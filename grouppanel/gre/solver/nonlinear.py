"""The families with a linear index and no variance, under a gamma or a normal prior."""

from typing import NamedTuple

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.family import IndexFamily
from grouppanel.gre.kernels._gamma import GammaIntegrals
from grouppanel.gre.kernels._normal import NormalIntegrals
from grouppanel.gre.options import Assumptions, Options
from grouppanel.gre.record import Parameters
from grouppanel.gre.solver.distributions import LogGamma, Normal
from grouppanel.gre.solver.likelihood import IntegratedLikelihood
from grouppanel.grouping.likelihood import Stage, Working, effect_limit
from grouppanel.numerics.rules import Rule
from grouppanel.panel.design import Design


class KernelRows(NamedTuple):
    """The standardised rows, as ``kernels/rows.pxd`` reads them."""

    y: FloatArray
    x: FloatArray
    z: FloatArray
    offset: FloatArray | None
    starts: IntArray
    period: IntArray | None
    has_shape: bool


class Nonlinear(IntegratedLikelihood):
    """What the two priors share. The design is the one that the row kernel reads."""

    family: IndexFamily

    def __init__(
        self, design: Design, assumptions: Assumptions, options: Options
    ) -> None:
        assert isinstance(assumptions.family, IndexFamily)
        family = assumptions.family
        design, self.constant = family.kernel_design(design)
        super().__init__(design, assumptions, options.n_points)
        self.bound = options.approx == "variational"
        q = self.scaling.q if assumptions.prior == "normal" else 0
        self.rows = KernelRows(
            y=design.y,
            x=self.standard_columns(slice(self.scaling.q, -1)),
            z=self.standard_columns(slice(q)),
            offset=design.offset,
            starts=design.starts,
            period=design.period if design.varying_periods else None,
            has_shape=family.is_duration and bool(family.further_names),
        )
        if self.rows.has_shape:  # the kernel takes the log of the standardised shape
            self.constant -= design.y.sum() * np.log(self.scaling.scale[-2])
        self.level = family.level(design)
        self.effect_limit = effect_limit(self.conditioned.design, family, self.scaling)

    def start(self) -> Working:
        """Return a start for one group, with the outcome's level in an intercept."""
        means, common = np.zeros(self.layout.n_means), np.zeros(self.n_common)
        intercept, q = self.scaling.anchor[-1], self.scaling.q
        if intercept >= q:
            common[intercept - q] = self.level
        elif intercept >= 0:
            means[intercept] = self.level
        elif self.design.varying_periods:
            means[:] = self.level
        if self.rows.has_shape:
            common[-1] = 1.0
        return Working(np.append(means, self.layout.start(0.5))[None], common)

    def bounds(self, stage: Stage = Stage.FINAL) -> tuple[FloatArray, FloatArray]:
        """Keep a duration's shape positive."""
        by_group, common = super().bounds(stage)
        if self.rows.has_shape:
            common[0, -1] = 1e-6
        return by_group, common


class GammaMixed(Nonlinear):
    """A gamma effect multiplies the rate of each unit, or of each row."""

    def kernel(self, n_groups: int, rough: bool = False) -> GammaIntegrals:
        """Return a new kernel."""
        return GammaIntegrals(self.layout, n_groups, self.rows)

    def posterior(
        self, parameters: Parameters, units: slice, labels: IntArray, rule: Rule
    ) -> LogGamma:
        """Add each cell's events to the shape, and its exposure to the rate."""
        assert parameters.shapes is not None
        data, d, shapes = self.rows, self.layout.size, parameters.shapes[labels]
        means, common = self.scale.apply(parameters.means, parameters.common)
        rows = slice(data.starts[units.start], data.starts[units.stop])
        index = data.x[rows] @ common
        index += 0.0 if data.offset is None else data.offset[rows]
        cell = d * np.repeat(np.arange(len(labels)), self.design.counts[units])
        cell += 0 if data.period is None else data.period[rows]
        events = np.bincount(cell, data.y[rows], shapes.size).reshape(-1, d)
        rates = np.bincount(cell, np.exp(index), shapes.size).reshape(-1, d)
        expected = rates * np.exp(means)[labels]
        log_rates = np.log(shapes + expected) - parameters.means[labels]
        return LogGamma(shapes + events, log_rates, rule)


class NormalMixed(Nonlinear):
    """A normal prior, integrated out by quadrature, Laplace's method or a bound."""

    default_starts = 10
    precision = 1e-11

    def kernel(self, n_groups: int, rough: bool = False) -> NormalIntegrals:
        """Return a new kernel."""
        return self._kernel(n_groups, self.rule(rough))

    def _kernel(self, n_groups: int, rule: Rule) -> NormalIntegrals:
        return NormalIntegrals(
            self.layout, n_groups, self.rows, self.family.kernel, rule, self.bound
        )

    def posterior(
        self, parameters: Parameters, units: slice, labels: IntArray, rule: Rule
    ) -> Normal:
        """Return normals at the modes; under quadrature, reweighted at `rule`."""
        means, factors, common = self.standardised(parameters)
        kernel = self._kernel(1, rule if self.n_points > 1 else self.rule())
        modes, roots, masses = kernel.posteriors(
            self.order[units], means[labels], factors[labels], common
        )
        roots = np.asarray(np.linalg.inv(roots).mT, dtype=float)
        if self.n_points == 1:
            return Normal.of(parameters, labels, modes, roots, rule)
        masses[~masses.any(axis=1)] = rule.weights  # where the normal is exact
        return Normal.of(parameters, labels, modes, roots, rule, masses)
