"""Averages over the rows of functions of the parameters, with their influence.

An estimated effect a has a bias b and a variance V, both of order 1 / T, so a function
f of it has the bias ``f' b + tr(f'' V) / 2`` (Hahn and Newey, 2004). That is estimated
by differences, row by row. The jackknife needs no such formula.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.fixedeffects.absorbing import Projection
from grouppanel.fixedeffects.estimate import FixedEffects, Half
from grouppanel.fixedeffects.index import IndexProfiler
from grouppanel.fixedeffects.solution import Linearised, Solution
from grouppanel.inference.averages import Averaging
from grouppanel.inference.delta import difference_steps, jacobian
from grouppanel.numerics.spectral import semidefinite_root

# Values for each of the panel's rows, given `common`, each unit's (N, k) effects, and
# any absorbed levels'.
RowValues = Callable[[FloatArray, FloatArray, Projection | None], list[FloatArray]]

# In standard errors of a typical unit's effects.
_STEP, _PROBE = 0.01, 0.3
_THROUGH_JUMPS = 500  # times the delta method's step: half a standard error
_ROUNDING = 1e-7  # of the values


def average(
    fit: FixedEffects,
    function: RowValues,
    averaging: Averaging,
    *,
    less_noise: bool,
    with_slopes: bool,
) -> Linearised:
    """Return the averages; if `less_noise`, without the bias above.

    Only `with_slopes` does their influence hold that of the parameters.
    """
    of = partial(_average, less_noise=less_noise, with_slopes=with_slopes)
    if not fit.halves:
        return of(fit.solution, function, averaging)
    everyone = fit.plain.profile.geometry.reported(fit.plain.parameters()[1])
    halves = []
    for half in fit.halves:
        on_half = partial(_on_half, function, everyone, half)
        of_half = averaging.take(half.rows, half.solution.profiler.design.unit)
        halves.append((half.weight, half.units, of(half.solution, on_half, of_half)))
    return of(fit.plain, function, averaging).jackknifed(halves)


def _on_half(
    function: RowValues,
    everyone: FloatArray,
    half: Half,
    common: FloatArray,
    effects: FloatArray,
    projection: Projection | None,
) -> list[FloatArray]:
    """Evaluate on all the rows, as the user's code expects; keep the half's."""
    everyone = everyone.copy()
    everyone[half.units] = effects
    return [values[half.rows] for values in function(common, everyone, projection)]


def _average(
    solution: Solution,
    function: RowValues,
    averaging: Averaging,
    less_noise: bool,
    with_slopes: bool,
) -> Linearised:
    reported, between = solution.profile.geometry.reported, solution.between
    p, (common, effects) = len(solution.profile.common), solution.parameters()

    def at(moved: FloatArray, common: FloatArray = common) -> FloatArray:
        with np.errstate(invalid="ignore"):  # a separated unit's mean may overflow
            values = function(common, reported(moved), solution.profiler.projection)
            return np.array(values, dtype=np.float64)

    values, jumps = at(effects), False
    if less_noise and isinstance(solution.profiler, IndexProfiler):
        bias, jumps = _noise_bias(solution, at, effects, values)
        values = values - bias

    def means(point: FloatArray) -> FloatArray:
        move = point[:p] - solution.profile.common
        moved_common, moved = solution.parameters(move, point[p:])
        return averaging.means(list(at(moved, moved_common)))

    point = np.append(solution.profile.common, between.unknowns)
    influence = np.hstack([solution.influence, solution.own_influence])
    steps = difference_steps(point, (influence**2).sum(axis=0))
    steps *= with_slopes * (_THROUGH_JUMPS if jumps else 1)
    slopes = jacobian(means, point, steps, shorten=not jumps)
    found = solution.linearised(
        averaging.means(list(values)), *np.split(slopes, [p], 1)
    )
    n_units = len(effects)
    deviations = averaging.deviations(list(values)).toarray()
    deviations *= np.sqrt(n_units / (n_units - 1)) if n_units > 1 else np.nan
    return found._replace(own=found.own + deviations)


def _noise_bias(
    solution: Solution,
    at: Callable[[FloatArray], FloatArray],
    effects: FloatArray,
    values: FloatArray,
) -> tuple[FloatArray, bool]:
    """Return the bias of each value, and whether some of the functions have jumps.

    Those have no derivatives, so their differences span a whole standard error.
    """
    profiler, profile = solution.profiler, solution.profile
    assert isinstance(profiler, IndexProfiler)
    terms, dispersion = profiler.bias(profile), np.nan_to_num(solution.dispersion)
    is_usable = (solution.estimated == profile.geometry.identified).all(axis=1)
    scale = np.sqrt(
        np.where(profile.geometry.mean_squares, profile.geometry.mean_squares, 1)
    )
    variances = dispersion * terms.inverse * is_usable[:, None, None]
    roots = semidefinite_root(variances * np.outer(scale, scale)) / scale[:, None]
    drift, unit = dispersion * terms.effects * is_usable[:, None], profiler.design.unit
    errors = np.linalg.norm(roots * scale[:, None], axis=(1, 2))
    typical = np.median(errors[errors > 0]) if errors.any() else 1.0

    def differences(
        move: FloatArray, step: float | None
    ) -> tuple[FloatArray, FloatArray]:
        lengths = np.linalg.norm(move * scale, axis=1)
        lengths[lengths == 0] = 1.0
        shares = np.ones(len(move)) if step is None else step * typical / lengths
        above, below = (at(effects + sign * shares[:, None] * move) for sign in (1, -1))
        first = (above - below) / (2 * shares[unit])
        return first, (above - 2 * values + below) / shares[unit] ** 2

    def curvature(step: float | None) -> FloatArray:
        return (
            np.sum([differences(r, step)[1] for r in roots.transpose(2, 0, 1)], 0) / 2
        )

    size = partial(np.linalg.norm, axis=1)
    probed = curvature(_PROBE)
    bends = size(probed) > _ROUNDING * size(values)
    bias = curvature(_STEP) * bends[:, None] if bends.any() else np.zeros_like(values)
    jumps = bends & (size(bias - probed) > 0.5 * size(probed))
    if drift.any():
        bias += differences(drift, _STEP)[0]
    if jumps.any():
        bias[jumps] = (curvature(None) + differences(drift, None)[0])[jumps]
    return bias, bool(jumps.any())
