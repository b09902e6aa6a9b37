"""Fit a user's `Likelihood` in one stage or several, with its effects set by group.

The stages' first-order conditions are stacked into one bordered system. It is not
symmetric, and its sandwich carries the error of each stage into the later ones
(Bonhomme, Lamadon and Manresa, 2017, appendix S1.2). As in a `Likelihood`, parameters
are numbered here with the k effects first.
"""

from typing import NamedTuple

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.families.adaptor import BoundLikelihood
from grouppanel.families.differences import FLATTEST
from grouppanel.families.driver import Parameters, Stage
from grouppanel.numerics.bordered import Bordered, sum_by_group
from grouppanel.numerics.elimination import diagonal

_NO_CHANGE = 1e-10  # a change in the objective below this share of it is no change
_MOVES = 1e-3  # a parameter has no estimate if a flat direction moves it this much


class Conditions(NamedTuple):
    """The first-order conditions, less whatever is infinite or flat in them."""

    scores: FloatArray  # (N, k + p)
    jacobian: FloatArray  # (G, k + p, k + p) minus theirs, added up by group
    diverging: BoolArray  # (G, k + p)
    system: Bordered
    schur: FloatArray  # (p, p) what `system` inverts for the common parameters
    null: FloatArray  # (p, p) columns: its flat directions, scaled, and zeros
    common_moves: FloatArray  # the same in the parameters' own units
    flat: BoolArray  # (p + G k,) all that moves along some flat direction
    rank: int


class Stages:
    """The stages of a likelihood, for one partition of the units."""

    def __init__(self, bound: BoundLikelihood, labels: IntArray) -> None:
        bound = bound.with_unit_weights()
        self._bound, self._n_groups = bound, int(labels.max()) + 1
        self._stages = [Stage(each, free, labels) for each, free in bound.stages()]

    def maximise(
        self, start: Parameters | None = None, hold_common: bool = False
    ) -> tuple[Parameters, bool]:
        """Maximise each stage's objective in turn; also say whether all converged."""
        effects, common = self._bound.start() if start is None else start
        shape = self._n_groups, self._bound.n_effects
        point, converged = Parameters(np.broadcast_to(effects, shape), common), True
        for number, stage in enumerate(self._stages, 1):
            if np.isinf(stage.values(point)).any():
                if start is not None and not hold_common:
                    return self.maximise()
                raise PanelDataError(
                    f"Stage {number} of the likelihood is not finite at its starting "
                    "values. Give the likelihood a method start(data)."
                )
            free = [j for j in stage.free if j < shape[1] or not hold_common]
            if free:
                point, finished = Stage(stage.objective, free, stage.labels).maximise(
                    point
                )
                point = _fill_idle_effects(stage, point)
                converged &= finished
        _check_order(self._stages, point)
        return point, converged

    def conditions(self, point: Parameters, hold_common: bool = False) -> Conditions:
        """Return the first-order conditions at a maximum."""
        k = self._bound.n_effects
        diverging = _diverging(self._stages, point, Parameters(*self._bound.start()))
        scores, jacobian = _first_order_conditions(self._stages, point)
        sizes = np.where(diverging, 0.0, np.abs(diagonal(jacobian)))
        effect_sizes = sizes[:, :k]
        common_sizes = sizes[:, k:].sum(axis=0) * (not hold_common)
        A, B = jacobian[:, :k, :k], jacobian[:, :k, k:]
        C, D = jacobian[:, k:, :k], jacobian[:, k:, k:].sum(axis=0)
        inverse, effects_null, effects_rank = _pseudo_inverse(A, effect_sizes)
        system = Bordered.eliminate(
            inverse, B, D, lambda schur: _pseudo_inverse(schur, common_sizes)[0], C
        )
        schur = D - (C @ system.response).sum(axis=0)
        _, null, rank = _pseudo_inverse(schur, common_sizes)
        null *= not hold_common
        moves = (
            null / np.sqrt(np.where(common_sizes > 0, common_sizes, np.inf))[:, None]
        )
        induced = system.response @ moves * np.sqrt(effect_sizes)[:, :, None]
        effects = np.abs(np.concatenate([effects_null, induced], axis=2)).max(axis=2)
        return Conditions(
            scores=scores,
            jacobian=jacobian,
            diverging=diverging,
            system=system,
            schur=schur,
            null=null,
            common_moves=moves,
            flat=np.append(np.abs(null).sum(axis=1), effects) > _MOVES,
            rank=effects_rank + rank,
        )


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
