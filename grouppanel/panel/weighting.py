"""Row weights, sampling weights and trials: their checks, and weighted summaries.

Weights are divided by their mean as they are read, so their scale changes nothing.
Everywhere, None stands for equal weights.
"""

import numpy as np
import pandas as pd

from grouppanel._errors import Counted, PanelDataError
from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel.factors import Numbers, Values
from grouppanel.panel.source import TRIALS, UNIT_WEIGHTS

_SINGLE_PRECISION = 1e-7  # within which a unit's weights are one


def checked(
    key: str, text: str, value: Values, unit: IntArray, units: pd.Index
) -> FloatArray:
    """Return an option's values on rows that are sorted by `unit`, or refuse them."""
    option = f"{key}{text!r}"
    if not isinstance(value, Numbers) or value.values.ndim != 1:
        raise PanelDataError(f"{option} must be one column of numbers.")
    values = value.values
    if (is_negative := values < 0).any():
        rest = (
            f"row(s), such as {values[is_negative][0]:g}. Correct those, or set them "
            "to zero to drop the rows."
        )
        fault = f"{option} is negative in"
        raise PanelDataError(Counted.of(fault, is_negative.sum(), rest))
    if key == TRIALS and (is_fraction := values % 1 > 0).any():
        raise PanelDataError(
            f"{option} must be whole numbers, but holds {values[is_fraction][0]:g}."
        )
    if key == UNIT_WEIGHTS:
        changes = np.abs(np.diff(values)) > _SINGLE_PRECISION * values[1:]
        if (changes := changes & (np.diff(unit) == 0)).any():
            raise PanelDataError(
                f"{option} must be constant within units, but varies within "
                f"{units.name} {units[unit[changes.argmax()]]}. For a weight that "
                "changes over time, use weights=."
            )
    return values


def shares_of_trials(y: FloatArray, trials: FloatArray, name: str) -> FloatArray:
    """Return the share of each row's trials that succeeded."""
    if (is_bad := (y < 0) | (y > trials) | (y % 1 > 0)).any():
        first = is_bad.argmax()
        raise PanelDataError(
            f"With trials=, the outcome {name} must count the successes: a whole "
            f"number from 0 to the trials. It does not in {is_bad.sum():,} row(s), "
            f"such as {y[first]:g} of {trials[first]:g}."
        )
    return y / trials


def product(*factors: FloatArray | None) -> FloatArray | None:
    """Multiply those of the weights that are given."""
    given = [each for each in factors if each is not None]
    return np.prod(given, axis=0) if given[1:] else next(iter(given), None)


def weighted(values: np.ndarray, weights: FloatArray | None) -> np.ndarray:
    """Multiply each item of `values`, along the first axis, by its weight."""
    return values if weights is None else (values.T * weights).T


def take(weights: FloatArray | None, chosen: np.ndarray | slice) -> FloatArray | None:
    """Return some of the weights."""
    return None if weights is None else weights[chosen]


def deviation(values: FloatArray, weights: FloatArray | None) -> FloatArray:
    """Return the standard deviation along the first axis."""
    if weights is None:
        return values.std(axis=0)
    gaps = values - np.average(values, axis=0, weights=weights)
    return np.sqrt(np.average(gaps**2, axis=0, weights=weights))


def quantile(
    values: FloatArray, levels: FloatArray | float, weights: FloatArray | None
) -> FloatArray:
    """Return quantiles: midway, where two values are equally good."""
    if weights is None:
        return np.asarray(np.quantile(values, levels))
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    ends = (np.searchsorted(shares, np.add(levels, gap)) for gap in (-1e-12, 1e-12))
    return np.mean([values[order[at.clip(max=len(order) - 1)]] for at in ends], axis=0)
