"""Sums, means and deviations within units, whose rows are ``starts[i]:starts[i + 1]``.

`values` is a vector, or a matrix with a column for each variable.
"""

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray


def unit_sums(values: np.ndarray, starts: IntArray) -> FloatArray:
    """Return each unit's total. Every unit must have a row."""
    return np.add.reduceat(values.T, starts[:-1], axis=-1, dtype=np.float64).T


def unit_means(
    values: FloatArray, starts: IntArray, weights: FloatArray | None = None
) -> FloatArray:
    """Return each unit's mean."""
    if weights is None:
        return (unit_sums(values, starts).T / np.diff(starts)).T
    return (unit_sums((values.T * weights).T, starts).T / unit_sums(weights, starts)).T


def demean(
    values: FloatArray, starts: IntArray, weights: FloatArray | None = None
) -> FloatArray:
    """Subtract each unit's mean. What is constant within a unit becomes exactly 0."""
    counts, demeaned = np.diff(starts), np.empty(values.shape, order="F")
    for column, out in zip(*np.atleast_2d(values.T, demeaned.T), strict=True):
        np.subtract(column, np.repeat(column[starts[:-1]], counts), out=out)
        out -= np.repeat(unit_means(out, starts, weights), counts)
    return demeaned


def varies_within(values: np.ndarray, starts: IntArray) -> bool:
    """Say whether a vector changes within any unit."""
    changes = values[1:] != values[:-1]
    changes[starts[1:-1] - 1] = False
    return bool(changes.any())


def are_nested(labels: IntArray, outer: IntArray) -> bool:
    """Say whether all the rows of each label have one `outer` label."""
    outer_of = np.zeros(labels.max() + 1, dtype=outer.dtype)
    outer_of[labels] = outer
    return bool((outer_of[labels] == outer).all())


def starts_of(counts: IntArray) -> IntArray:
    """Return the starts of units that have these numbers of rows."""
    return np.append(0, np.cumsum(counts))


def run_starts(ids: np.ndarray) -> IntArray:
    """Return the units' starts, given the sorted ids of one or more rows."""
    return np.concatenate([[0], np.flatnonzero(ids[1:] != ids[:-1]) + 1, [len(ids)]])


def take_units(starts: IntArray, units: IntArray) -> tuple[IntArray, IntArray]:
    """Return the rows of the given units, which may repeat, and their new starts."""
    counts = np.diff(starts)[units]
    new_starts = starts_of(counts)
    rows = np.repeat(starts[units] - new_starts[:-1], counts)
    rows += np.arange(new_starts[-1])
    return rows, new_starts


def half_panels(counts: IntArray) -> list[tuple[BoolArray, float]]:
    """Return the rows of each half panel, and its weight in the jackknife.

    Each unit's rows are split. With an odd number, the middle row goes once to each
    side, which makes four halves (Dhaene and Jochmans, 2015).
    """
    position = np.arange(counts.sum()) - np.repeat(starts_of(counts)[:-1], counts)
    cuts = [counts // 2, (counts + 1) // 2] if (counts % 2).any() else [counts // 2]
    early = [position < np.repeat(cut, counts) for cut in cuts]
    halves = [half for rows in early for half in (rows, ~rows)]
    return [(half, float(half.mean()) / len(cuts)) for half in halves]
