"""The families with a linear index and no variance, under a gamma or a normal prior."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.builtin import NegativeBinomial
from grouppanel.families.family import IndexFamily
from grouppanel.gre.kernels._gamma import GammaIntegrals
from grouppanel.gre.kernels._normal import NormalIntegrals
from grouppanel.gre.options import Assumptions, Options
from grouppanel.gre.record import Parameters
from grouppanel.gre.solver.distributions import LogGamma, Normal
from grouppanel.gre.solver.likelihood import IntegratedLikelihood
from grouppanel.grouping.likelihood import Stage, Working, effect_limit, kernel_design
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
    weights: FloatArray | None = None


class Nonlinear(IntegratedLikelihood):
    """What the two priors share. The design is the one that the row kernel reads."""

    family: IndexFamily

    def __init__(
        self, design: Design, assumptions: Assumptions, options: Options
    ) -> None:
        assert isinstance(assumptions.family, IndexFamily)
        family = assumptions.family
        design, self.constant = kernel_design(design, family)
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
            weights=design.row_weights,
        )
        if self.rows.has_shape:  # the kernel takes the log of the standardised shape
            self.constant -= design.total(design.y) * np.log(self.scaling.scale[-2])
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
        common = self._with_dispersion(common)
        return Working(np.append(means, self.layout.start(0.5))[None], common)

    def bounds(self, stage: Stage = Stage.FINAL) -> tuple[FloatArray, FloatArray]:
        """Keep a duration's shape positive."""
        by_group, common = super().bounds(stage)
        if self.rows.has_shape:
            common[0, -1] = 1e-6
        return by_group, self._with_dispersion_bounds(common)

    def parameters(self, working: Working) -> Parameters:
        """Add any dispersion."""
        return replace(super().parameters(working), dispersion=self.dispersion(working))

    def working(self, parameters: Parameters) -> Working:
        """Undo `parameters`."""
        found = super().working(parameters)
        if parameters.dispersion is None:
            return found
        return found._replace(common=np.append(found.common, parameters.dispersion))


class GammaMixed(Nonlinear):
    """A gamma effect multiplies the rate of each unit, or of each row."""

    def __init__(
        self, design: Design, assumptions: Assumptions, options: Options
    ) -> None:
        super().__init__(design, assumptions, options)
        if (weights := self.rows.weights) is not None:
            # But for a constant, a weight multiplies a row's events and its exposure.
            y, offset, logs = self.rows.y, self.rows.offset, np.log(weights)
            self.constant -= design.total(y * logs)
            offset = logs if offset is None else offset + logs
            self.rows = self.rows._replace(y=y * weights, offset=offset, weights=None)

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

    def _kernel(
        self, n_groups: int, rule: Rule, dispersion: float | None = None
    ) -> NormalIntegrals:
        rows = self.family.kernel
        if dispersion is not None:
            rows = NegativeBinomial(dispersion).kernel
        return NormalIntegrals(self.layout, n_groups, self.rows, rows, rule, self.bound)

    def posterior(
        self, parameters: Parameters, units: slice, labels: IntArray, rule: Rule
    ) -> Normal:
        """Return normals at the modes; under quadrature, reweighted at `rule`."""
        means, factors, common = self.standardised(parameters)
        nodes = rule if self.n_points > 1 else self.rule()
        kernel = self._kernel(1, nodes, parameters.dispersion)
        modes, roots, masses = kernel.posteriors(
            self.order[units], means[labels], factors[labels], common
        )
        roots = np.asarray(np.linalg.inv(roots).mT, dtype=float)
        if self.n_points == 1:
            return Normal.of(parameters, labels, modes, roots, rule)
        masses[~masses.any(axis=1)] = rule.weights  # where the normal is exact
        return Normal.of(parameters, labels, modes, roots, rule, masses)
