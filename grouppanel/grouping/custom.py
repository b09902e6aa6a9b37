"""Groups without spread, under a user's `Likelihood`."""

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.family import Family, IndexFamily
from grouppanel.grouping.index import IndexLikelihood
from grouppanel.grouping.kernels._components import PythonComponents
from grouppanel.grouping.labels import reported_order
from grouppanel.grouping.likelihood import GroupLikelihood, Stage, Working
from grouppanel.grouping.standardise import Standardisation
from grouppanel.numerics.spectral import made_positive
from grouppanel.panel.design import Design


class CustomLikelihood(GroupLikelihood):
    """Parameters are standardised by the pooled fit, and by the information there."""

    family: UserFamily
    precision = 1e-9
    default_starts = 4

    def __init__(self, design: Design, family: UserFamily) -> None:
        self.design, self.family, self.bound = design, family, family.bind(design)
        self.order = np.arange(design.n_units)
        self.n_common, self.n_means = self.bound.n_common, self.bound.n_effects
        self.scale = Standardisation.of_likelihood(self.bound)

    def kernel(self, n_groups: int, rough: bool = False) -> PythonComponents:
        """Return a new kernel, which calls `_evaluate`."""
        sizes = self.design.n_units, n_groups, self.n_means, self.n_common
        return PythonComponents(self._evaluate, *sizes)

    @np.errstate(all="ignore")  # the search does try impossible values
    def _evaluate(
        self, units: IntArray, parameters: FloatArray, order: int
    ) -> tuple[FloatArray, ...]:
        bound, scales = self.bound, self.scale.basis.diagonal()
        if not np.array_equal(units, self.order):
            bound = self.family.bind(self.design.take_units(units))
        effects, common = self.scale.restore(*np.split(parameters, [self.n_means]))
        if order == 0:
            return (bound.loglike(effects, common).clip(-1e300),)
        if order == 1:
            loglikes = bound.loglike(effects, common)
            scores, curvatures = bound.score(effects, common), []
        else:
            loglikes, scores, hessians = bound.derivatives(effects, common)
            curvatures = [made_positive(-hessians * np.outer(scales, scales))]
        scores = np.nan_to_num(scores, posinf=0.0, neginf=0.0) * scales
        return loglikes, scores, *curvatures

    def start(self) -> Working:
        """Return the pooled fit."""
        return Working(np.zeros((1, self.n_means)), np.zeros(self.n_common))

    def bounds(self, stage: Stage = Stage.FINAL) -> tuple[FloatArray, FloatArray]:
        """Return no bounds."""
        none = np.array([[-np.inf], [np.inf]])
        return np.tile(none, self.n_means), np.tile(none, self.n_common)

    def coefficients(self, working: Working) -> tuple[FloatArray, FloatArray]:
        """Return the common parameters and the groups' effects."""
        effects, common = self.scale.restore(working.by_group, working.common)
        return common, effects

    def working(
        self, common: FloatArray, effects: FloatArray, variance: float | None
    ) -> Working:
        """Undo `coefficients`."""
        return Working(*self.scale.apply(effects, common))

    def typical_changes(self, working: Working) -> FloatArray:
        """Return ones."""
        return np.ones(len(working.vector()))

    def group_order(self, working: Working) -> IntArray:
        """Return the order of all grouped results."""
        effects = self.coefficients(working)[1]
        return reported_order(self.design, self.family.effects, effects)


def without_spread(
    design: Design, family: Family
) -> IndexLikelihood | CustomLikelihood:
    """Return the likelihood of groups in which every unit has the same effects."""
    if isinstance(family, UserFamily):
        return CustomLikelihood(design, family)
    assert isinstance(family, IndexFamily)
    return IndexLikelihood(design, family)
