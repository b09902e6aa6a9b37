"""A user's `Likelihood` or estimating equation, under a normal prior.

The integrals are those of ``kernels/_normal.pyx``, for a likelihood without an index:
the effects are mean + L u, and h(u) = loglike - u'u / 2 is centred on its mode. The
*location* is the prior's mean followed by the common parameters.
"""

from functools import cached_property, partial

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.adaptor import BoundLikelihood, UserFamily
from grouppanel.gre.kernels._integrals import Integrals, PythonIntegrals
from grouppanel.gre.options import Assumptions, Options
from grouppanel.gre.record import Parameters
from grouppanel.gre.solver.distributions import Normal, covariance_root
from grouppanel.gre.solver.likelihood import IntegratedLikelihood
from grouppanel.grouping.likelihood import Working
from grouppanel.grouping.standardise import Standardisation
from grouppanel.numerics.elimination import diagonal
from grouppanel.numerics.rules import Rule, even_draws
from grouppanel.numerics.spectral import made_positive
from grouppanel.panel.design import Design

_STEP = 0.05  # posterior standard deviations, for third derivatives
_finite = partial(np.nan_to_num, posinf=0.0, neginf=0.0)


class _Integrand:
    """Some units' h(u), with its mode and a root of its inverse curvature there."""

    def __init__(
        self,
        bound: BoundLikelihood,
        means: FloatArray,
        factors: FloatArray,
        common: FloatArray,
    ) -> None:
        n, self.d = bound.data.n_units, bound.n_effects
        self.bound, self.means, self.common = bound, means, common
        self.factors = np.broadcast_to(factors, (n, self.d, self.d))
        self.mode = np.zeros((n, self.d))
        self._find_mode()

    def effects(self, u: FloatArray) -> FloatArray:
        return self.means + np.einsum("nab,nb->na", self.factors, u)

    def value(self, u: FloatArray) -> FloatArray:
        return self.bound.loglike(self.effects(u), self.common) - (u**2).sum(axis=1) / 2

    def _find_mode(self) -> None:
        d, L, is_last = self.d, self.factors, False
        for _ in range(100):
            at = self.bound.derivatives(self.effects(self.mode), self.common, range(d))
            self.peak = at.loglike - (self.mode**2).sum(axis=1) / 2
            curvature = made_positive(np.eye(d) - L.mT @ at.hessian @ L, 1e-3)
            self.root = covariance_root(curvature)
            slope = np.einsum("nab,na->nb", L, at.score) - self.mode
            slope = np.einsum("nab,na->nb", self.root, _finite(slope))
            distance = np.linalg.norm(slope, axis=1)
            if is_last or distance.max() < 1e-7:
                return
            is_last = distance.max() < 3e-4
            step = np.einsum("nab,nb->na", self.root, slope)
            worse = distance > 0.01  # a shorter step is lost in the value's rounding
            for _ in range(30 if worse.any() else 0):
                worse &= self.value(self.mode + step) < self.peak
                if not worse.any():
                    break
                step[worse] /= 2
            self.mode = self.mode + step

    def integrate(self, rule: Rule) -> tuple[FloatArray, FloatArray]:
        """Return the log-likelihoods, and the (n, K) posterior masses of the points."""
        logs = self.peak[:, None]
        if len(rule.weights) > 1:
            values = [self.value(self.mode + self.root @ z) for z in rule.points]
            log_weights = np.log(rule.weights) + (rule.points**2).sum(axis=1) / 2
            logs = np.column_stack(values) + log_weights
        logs = np.maximum(logs, -1e300)
        masses = np.exp(logs - logs.max(axis=1, keepdims=True))
        total = masses.sum(axis=1)
        log_det = np.log(diagonal(self.root)).sum(axis=1)
        return logs.max(axis=1) + np.log(total) + log_det, masses / total[:, None]

    def _gradient_at(self, u: FloatArray) -> FloatArray:
        """Return h's gradient in the location, then in L, then in u."""
        score = _finite(self.bound.score(self.effects(u), self.common))
        by_factor = (score[:, : self.d, None] * u[:, None, :]).reshape(len(u), -1)
        by_u = np.einsum("nab,na->nb", self.factors, score[:, : self.d]) - u
        return np.hstack([score, by_factor, by_u])

    def gradient(self, rule: Rule, masses: FloatArray) -> FloatArray:
        """Return the log-likelihoods' gradient in the location, and then in L."""
        d, at, mode = self.d, self._gradient_at, self.mode
        if len(rule.weights) > 1:
            total = np.zeros((len(mode), len(self.bound.names) + d * d + d))
            for point, mass in zip(rule.points, masses.T, strict=True):
                if mass.max() > 1e-10:
                    total += mass[:, None] * at(mode + self.root @ point)
            return total[:, :-d]
        # Laplace's also has what the movements of the curvature and the mode change.
        centre, steps = at(mode), _STEP * self.root.transpose(2, 0, 1)
        around = sum(at(mode + step) + at(mode - step) for step in steps)
        by_curvature = (around - 2 * d * centre) / (2 * _STEP**2)
        step = _STEP * (self.root @ self.root.mT @ by_curvature[:, -d:, None])[..., 0]
        by_mode = (at(mode + step) - at(mode - step)) / (2 * _STEP)
        return (centre + by_curvature + by_mode)[:, :-d]

    def information(self, scales: FloatArray) -> FloatArray:
        """Return that on the location over `scales`, were the likelihood Gaussian."""
        d, factors = self.d, self.factors / scales[: self.d, None]
        hessian = self.bound.derivatives(self.effects(self.mode), self.common).hessian
        conditional = made_positive(-hessian * np.outer(scales, scales))
        shared = conditional[:, :, :d] @ factors
        precision = np.eye(d) + factors.mT @ shared[:, :d]
        return conditional - shared @ np.linalg.solve(precision, shared.mT)


class Custom(IntegratedLikelihood):
    """Parameters are standardised by the pooled fit, and by the information there."""

    family: UserFamily
    precision = 1e-9
    default_starts = 4

    def __init__(
        self, design: Design, assumptions: Assumptions, options: Options
    ) -> None:
        assert isinstance(assumptions.family, UserFamily)
        self.family = assumptions.family
        self.family.refuse_stages("GRE")
        super().__init__(design, assumptions, options.n_points)
        self.bound = self.family.bind(design)
        self.n_common = self.bound.n_common

    @cached_property
    def scale(self) -> Standardisation:
        """The estimates without heterogeneity, and one row's standard errors."""
        pooled, d = Standardisation.of_likelihood(self.bound), self.bound.n_effects
        origin, scales = pooled.origin, pooled.basis.diagonal().copy()
        if self.design.varying_periods:  # restrictions across periods must survive
            scales[:d] = scales[:d].mean() / np.sqrt(d)
            origin[:d] = origin[:d].mean() if self.layout.n_means else 0.0
        return Standardisation(origin, np.diag(scales))

    def column_sizes(self) -> FloatArray:
        """Return ones: there are no columns, and `scale` has their place."""
        return np.ones(len(self.bound.names) + 1)

    def averaging_rule(self) -> Rule:
        """Return the points at which to call the likelihood's `mean`."""
        return self.rule() if self.n_points > 1 else even_draws(64, self.layout.size)

    def start(self) -> Working:
        """Return a start for one group."""
        prior = np.append(np.zeros(self.layout.n_means), self.layout.start(0.3))
        return Working(prior[None], np.zeros(self.n_common))

    def kernel(self, n_groups: int, rough: bool = False) -> Integrals:
        """Return a new kernel, which calls `_integrate`."""
        integrate = partial(self._integrate, self.rule(rough))
        return PythonIntegrals(
            self.layout, n_groups, integrate, self.design.n_units, self.n_common
        )

    def _bound_to(self, units: IntArray) -> BoundLikelihood:
        if np.array_equal(units, self.order):
            return self.bound
        return self.family.bind(self.design.take_units(units))

    @np.errstate(all="ignore")  # the search does try impossible values
    def _integrate(
        self,
        rule: Rule,
        units: IntArray,
        mean: FloatArray,
        factor: FloatArray,
        common: FloatArray,
        order: int,
    ) -> tuple[FloatArray, ...]:
        """Do what `PythonIntegrals` asks, for one standardised prior."""
        scales, d = np.diag(self.scale.basis), len(mean)
        mean, common = self.scale.restore(mean, common)
        factor = scales[:d, None] * factor
        integrand = _Integrand(self._bound_to(units), mean, factor, common)
        loglikes, masses = integrand.integrate(rule)
        if order == 0:
            return (loglikes,)
        gradients = np.ascontiguousarray(integrand.gradient(rule, masses))
        gradients *= np.append(scales, np.repeat(scales[:d], d))
        if order == 1:
            return loglikes, gradients
        return loglikes, gradients, integrand.information(scales)

    @np.errstate(all="ignore")
    def posterior(
        self, parameters: Parameters, units: slice, labels: IntArray, rule: Rule
    ) -> Normal:
        """Return normals at the modes; under quadrature, reweighted at `rule`."""
        assert parameters.factors is not None
        means, factors = parameters.means[labels], parameters.factors[labels]
        bound = self._bound_to(self.order[units])
        h = _Integrand(bound, means, factors, parameters.common)
        masses = h.integrate(rule)[1] if self.n_points > 1 else None
        return Normal.of(parameters, labels, h.mode, h.root, rule, masses)
