"""Resample whole units or clusters, and summarise the estimates of the resamples."""

from collections.abc import Callable
from dataclasses import field
from functools import partial

import numpy as np

from grouppanel._errors import PanelDataError, silenced, warn
from grouppanel._parallel import run_tasks
from grouppanel._records import record
from grouppanel._typing import FloatArray, IntArray, Progress, Seed
from grouppanel.inference.clusters import Clusters

Estimator = Callable[[IntArray, np.random.Generator], FloatArray]


@record("draws")
class Draws:
    """Bootstrap draws, one to a row, with NaN where a resample gave no estimate.

    A group's draw is that of the resample's group which holds most of its members.
    """

    coefficients: FloatArray
    group_values: FloatArray  # flat; no columns for a model without groups
    # Of a mixture's membership, flat; or none.
    logit: FloatArray = field(default_factory=lambda: np.zeros((0, 0)))


def _resample(
    estimator: Estimator, clusters: Clusters, _task: int, rng: np.random.Generator
) -> FloatArray | str:
    """Draw clusters with replacement and estimate. A failure is its message."""
    units = clusters.draw(rng)
    try:
        with silenced():
            return estimator(units, rng)
    except (PanelDataError, np.linalg.LinAlgError) as error:
        return str(error)


def resample_units(
    estimator: Estimator,
    clusters: Clusters,
    n_boot: int,
    *,
    seed: Seed,
    n_jobs: int,
    progress: Progress,
) -> FloatArray:
    """Return ``estimator(units, rng)`` for each resample that can be estimated."""
    clusters.refuse_crossing("A bootstrap", "Use cov_type='cluster'.")
    outcomes = run_tasks(
        partial(_resample, estimator, clusters),
        range(n_boot),
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        label="Bootstrap",
    )
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    draws = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    if failures:
        message = f"{len(failures)} of {n_boot} resamples could not be fitted"
        if len(draws) < max(2, n_boot // 2):
            raise PanelDataError(f"{message}. The first said: {failures[0]}")
        warn(f"{message}, and are left out. The first said: {failures[0]}")
    return np.array(draws)
