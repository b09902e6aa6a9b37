"""The second step for a user's `Likelihood`, in one stage or several.

The stages' first-order conditions are stacked into one bordered system. It is not
symmetric, and its sandwich carries the error of each stage into the later ones
(Bonhomme, Lamadon and Manresa, 2017, appendix S1.2). As in a `Likelihood`, parameters
are numbered here with the k effects first.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.families.differences import FLATTEST
from grouppanel.families.driver import Parameters, Stage
from grouppanel.gfe.record import GroupFit
from grouppanel.gfe.solver.step import Equations, SecondStep, Solution
from grouppanel.inference.covariance import GroupedInfluence
from grouppanel.numerics.bordered import Bordered, sum_by_group
from grouppanel.numerics.elimination import diagonal
from grouppanel.panel.design import Design

_NO_CHANGE = 1e-10  # a change in the objective below this share of it is no change


class LikelihoodStep(SecondStep):
    """Maximum likelihood, or partial likelihood, for a `UserFamily`."""

    def __init__(self, design: Design, family: Any) -> None:
        self.design, self._bound = design, family.bind(design)
        self._objectives = self._bound.stages()

    def _stages(self, labels: IntArray) -> list[Stage]:
        return [Stage(objective, free, labels) for objective, free in self._objectives]

    def maximise(self, labels: IntArray, start: Solution | None = None) -> Solution:
        """Maximise each stage's objective in turn."""
        if start is None:
            effects, common = self._bound.start()
            point = Parameters(np.tile(effects, (labels.max() + 1, 1)), common)
        else:
            point = Parameters(start.effects, start.common)
        stages, converged = self._stages(labels), True
        for number, stage in enumerate(stages, 1):
            if np.isinf(stage.values(point)).any():
                if start is not None:
                    return self.maximise(labels)
                raise PanelDataError(
                    f"Stage {number} of the likelihood is not finite at its starting "
                    "values. Give the likelihood a method start(data)."
                )
            point, finished = stage.maximise(point)
            point = _fill_idle_effects(stage, point)
            converged &= finished
        _check_order(stages, point)
        total = self._bound.loglike(point.effects[labels], point.common).sum()
        return Solution(labels, point.common, point.effects, float(total), converged)

    def unit_loglikes(self, solution: Solution) -> Iterator[FloatArray]:
        """Yield, group by group, every unit's full log-likelihood in that group."""
        return (self._bound.loglike(each, solution.common) for each in solution.effects)

    def finish(self, solution: Solution) -> tuple[GroupFit, Equations]:
        """Find what is infinite or unidentified, and leave it out of the equations."""
        labels, k = solution.labels, solution.effects.shape[1]
        stages = self._stages(labels)
        point = Parameters(solution.effects, solution.common)
        diverging = _diverging(stages, point, Parameters(*self._bound.start()))
        scores, jacobian = _first_order_conditions(stages, point)
        sizes = np.where(diverging, 0.0, np.abs(diagonal(jacobian)))
        system, flat, rank = _eliminate(jacobian, sizes, k)
        infinite = np.append(diverging[0, k:], diverging[:, :k])
        none = np.zeros_like(infinite)  # all that is confounded is marked as flat
        fit = solution.record(rank + infinite.sum(), flat & ~infinite, infinite, none)

        def of_units(units: IntArray, _by_row: bool) -> GroupedInfluence:
            return GroupedInfluence(scores[units, k:], scores[units, :k], labels[units])

        return fit, Equations(system, of_units, lambda cov: cov)


def _moved(point: Parameters, numbers: int | list[int], step: Parameters) -> Parameters:
    """Move the numbered parameters: an effect moves in every group."""
    k = point.effects.shape[1]
    chosen = np.isin(np.arange(k + len(point.common)), numbers)
    effects = point.effects + step.effects * chosen[:k]
    return Parameters(effects, point.common + step.common * chosen[k:])


def _small_step(point: Parameters) -> Parameters:
    return Parameters(*(1e-2 * (1 + np.abs(values)) for values in point))


def _check_order(stages: list[Stage], point: Parameters) -> None:
    """Refuse a stage that reads a parameter before it is estimated."""
    step = _small_step(point)
    for number, stage in enumerate(stages[:-1], 1):
        later = [j for other in stages[number:] for j in other.free]
        # The stage's parameters move too, as a zero could hide the dependence.
        near = _moved(point, stage.free, step)
        if (stage.values(_moved(near, later, step)) != stage.values(near)).any():
            raise PanelDataError(
                f"Stage {number} of the likelihood depends on a parameter of a later "
                "stage. Reorder the stages, or merge them."
            )


def _fill_idle_effects(stage: Stage, point: Parameters) -> Parameters:
    """Give an effect on which a group has no data the other groups' average.

    Later stages and reclassification then meet a plausible value, not the start.
    """
    effects, sizes = point.effects.copy(), np.bincount(stage.labels)
    step, values = _small_step(point), stage.values(point)
    for j in (number for number in stage.free if number < effects.shape[1]):
        responds = stage.values(_moved(point, j, step)) != values
        used = np.bincount(stage.labels, responds) > 0
        if used.any() and not used.all():
            trial = effects.copy()
            trial[~used, j] = np.average(effects[used, j], weights=sizes[used])
            harmless = stage.group_changes(point, Parameters(trial, point.common)) == 0
            effects[harmless] = trial[harmless]
    return Parameters(effects, point.common)


def _diverging(stages: list[Stage], point: Parameters, start: Parameters) -> BoolArray:
    """Mark (G, k + p) what gained by leaving the start, and loses nothing beyond."""
    n_groups, k = point.effects.shape
    travelled = Parameters(point.effects - start.effects, point.common - start.common)
    back = Parameters(-travelled.effects, -travelled.common)
    marks = np.zeros((n_groups, k + len(point.common)), dtype=bool)
    for stage in stages:
        slack = _NO_CHANGE * np.abs(stage.values(point)).sum()
        for j in stage.free:
            onward = stage.group_changes(point, _moved(point, j, travelled))
            backward = stage.group_changes(point, _moved(point, j, back))
            if j >= k:
                onward, backward = onward.sum(), backward.sum()
            marks[:, j] = (onward > -slack) & (backward < -1e3 * slack)
    return marks


def _first_order_conditions(
    stages: list[Stage], point: Parameters
) -> tuple[FloatArray, FloatArray]:
    """Return the units' scores, and minus their Jacobian added up by group."""
    labels, n_groups = stages[0].labels, len(point.effects)
    size = point.effects.shape[1] + len(point.common)
    scores, jacobian = np.empty((len(labels), size)), np.zeros((n_groups, size, size))
    estimated: list[int] = []
    for stage in stages:
        estimated += stage.free
        _, score, hessian = stage.objective.derivatives(
            point.effects[labels], point.common, estimated
        )
        if not (np.isfinite(score).all() and np.isfinite(hessian).all()):
            raise PanelDataError(
                "The likelihood has no finite derivatives at the estimates, as at "
                "the edge of a parameter's range. Write such a parameter through "
                "its log or logit."
            )
        latest, rows = slice(-len(stage.free), None), np.array(stage.free)[:, None]
        scores[:, stage.free] = score[:, latest]
        totals = sum_by_group(hessian[:, latest], labels, n_groups)
        jacobian[:, rows, estimated] = -totals
    return scores, jacobian


def _pseudo_inverse(
    matrices: FloatArray, sizes: FloatArray
) -> tuple[FloatArray, FloatArray, int]:
    """Invert unsymmetric matrices on the scale of `sizes`; zero sizes are left out.

    Also return the flat directions, as scaled columns, and the sum of the ranks.
    """
    scale = np.where(sizes > 0, sizes, np.inf)[..., None] ** -0.5
    scale = scale * scale.mT
    left, values, right = np.linalg.svd(matrices * scale)
    flat = values[..., None, :] < FLATTEST
    inverse = right.mT / np.where(flat, np.inf, values[..., None, :]) @ left.mT
    return inverse * scale, right.mT * flat, int((~flat).sum())


def _eliminate(
    jacobian: FloatArray, sizes: FloatArray, k: int
) -> tuple[Bordered, BoolArray, int]:
    """Return the system, the stacked parameters that are flat in it, and its rank."""
    effect_sizes, common_sizes = sizes[:, :k], sizes[:, k:].sum(axis=0)
    A, B = jacobian[:, :k, :k], jacobian[:, :k, k:]
    C, D = jacobian[:, k:, :k], jacobian[:, k:, k:].sum(axis=0)
    inverse, effects_null, effects_rank = _pseudo_inverse(A, effect_sizes)
    system = Bordered.eliminate(
        inverse, B, D, lambda schur: _pseudo_inverse(schur, common_sizes)[0], C
    )
    _, null, rank = _pseudo_inverse(D - (C @ system.response).sum(axis=0), common_sizes)
    # Whatever moves along a flat direction has no estimate.
    moves = null / np.sqrt(np.where(common_sizes > 0, common_sizes, np.inf))[:, None]
    induced = system.response @ moves * np.sqrt(effect_sizes)[:, :, None]
    effects = np.abs(np.concatenate([effects_null, induced], axis=2)).max(axis=2)
    flat = np.append(np.abs(null).sum(axis=1), effects) > 1e-3
    return system, flat, effects_rank + rank
