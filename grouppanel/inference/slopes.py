"""Differentiate the columns of a design in one variable, row by row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from grouppanel._typing import BoolArray, FloatArray

Columns = Callable[[FloatArray], FloatArray]  # the (n, k) columns at values of x

_RELATIVE_STEP = 1e-5
_SHRINK, _MOST_SHRINKS = 16, 8
_RESOLUTION = 1e5 * np.finfo(np.float64).eps  # a smaller difference is mostly rounding


class Tangent(NamedTuple):
    """The columns and their slopes, the steps that found them, and where they fail."""

    here: FloatArray
    slopes: FloatArray
    up: FloatArray
    down: FloatArray
    is_infinite: BoolArray


def tangent(
    columns: Columns, x: FloatArray, observed: FloatArray, is_linear: bool
) -> Tangent:
    """Return the tangent at `x`, with steps to suit the `observed` values."""
    lowest, highest = float(np.nanmin(observed)), float(np.nanmax(observed))
    size = float(np.nanstd(observed)) or max(abs(highest), 1.0)
    step = _RELATIVE_STEP * np.where((x > 0) & (lowest > 0), np.minimum(size, x), size)
    # A spline is not defined past the data, so its ends take a one-sided step.
    up = np.where((x <= highest) & (x + step > highest), 0.0, step)
    down = np.where((x >= lowest) & (x - step < lowest) & (up > 0), 0.0, step)
    here = columns(x)

    def differences(up: FloatArray, down: FloatArray) -> tuple[FloatArray, FloatArray]:
        above, below = columns(x + up), columns(x - down)
        return np.nan_to_num(above - here), np.nan_to_num(here - below)

    rise, fall = differences(up, down)
    # Shorten the steps where they are too long, as for log1p(income) at zero. Where no
    # step is short enough, as for sqrt(x) there, the slope is infinite.
    is_steep, is_infinite = np.full(len(x), not is_linear), np.zeros(len(x), dtype=bool)
    for _ in range(_MOST_SHRINKS):
        is_steep &= (up + down) / _SHRINK > _RESOLUTION * np.abs(x)
        if not is_steep.any():
            break
        finer = differences(up / _SHRINK, down / _SHRINK)
        growth = np.maximum(
            _growth(rise, finer[0], here), _growth(fall, finer[1], here)
        )
        is_infinite[is_steep] = growth[is_steep] > 1.1
        is_steep &= growth > 1.001
        rise[is_steep], fall[is_steep] = (each[is_steep] for each in finer)
        up, down = (np.where(is_steep, side / _SHRINK, side) for side in (up, down))
    # Where at= holds x at zero, the columns there say nothing of their usual size.
    usual = columns(observed) if np.ptp(x) == 0 else here
    sizes = np.fmax.reduce(np.fmax(np.abs(usual), np.abs(here + rise)), axis=0)
    sizes = np.fmax(sizes, np.fmax.reduce(np.abs(here), axis=0))
    slopes = _without_jumps(sizes, rise, fall, up, down)
    return Tangent(here, slopes, up, down, is_infinite)


def _growth(coarse: FloatArray, fine: FloatArray, here: FloatArray) -> FloatArray:
    """Return the most that a row's slopes grow with the shorter step, jumps aside."""
    coarse, fine = np.abs(coarse), np.abs(fine)
    counts = (fine < 0.9 * coarse) & (fine > _RESOLUTION * np.abs(here))
    ratios = np.divide(fine, coarse, out=np.zeros_like(fine), where=counts)
    return _SHRINK * ratios.max(axis=1)


def _without_jumps(
    sizes: FloatArray,
    rise: FloatArray,
    fall: FloatArray,
    up: FloatArray,
    down: FloatArray,
) -> FloatArray:
    """Return each column's derivative, leaving out jumps such as that of I(x > 0)."""
    slopes = (rise + fall) / (up + down)[:, None]
    # A smooth column moves by about _RELATIVE_STEP of its size; a jump by all of it.
    limit = np.sqrt(_RELATIVE_STEP) * sizes
    jumps_up, jumps_down = np.abs(rise) > limit, np.abs(fall) > limit
    lopsided = np.abs(rise - fall) > 0.5 * (np.abs(rise) + np.abs(fall))
    smooth_side = np.where(jumps_up, 0.0, rise) + np.where(jumps_down, 0.0, fall)
    one_sided = smooth_side / np.maximum(up, down)[:, None]
    return np.where((jumps_up | jumps_down) & lopsided, one_sided, slopes)
