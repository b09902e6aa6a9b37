"""Predict rows whose units belong to groups only with some probability."""

from collections.abc import Callable

import numpy as np

from grouppanel._typing import FloatArray, IntArray


def probabilities_of(log_weights: FloatArray) -> FloatArray:
    """Return probabilities from (units, groups) log weights: equal, if all are -inf."""
    logs = np.maximum(log_weights, -1e300)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def mixture_mean(
    predict: Callable[[IntArray], FloatArray], probabilities: FloatArray, unit: IntArray
) -> FloatArray:
    """Average ``predict(groups)``, which takes a group for each row, over the groups.

    Row r has the weights ``probabilities[unit[r]]``, so a new unit (-1) has the last.
    """
    total = np.zeros(len(unit))
    for group, probability in enumerate(probabilities.T):
        total += probability[unit] * predict(np.full(len(unit), group))
    return total
