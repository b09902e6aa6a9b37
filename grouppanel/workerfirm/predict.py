"""Worker effects, and wages for known and new workers and firms."""

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel.rows import Rows
from grouppanel.panel.sweep import Levels
from grouppanel.panel.weighting import take
from grouppanel.workerfirm.record import Fit
from grouppanel.workerfirm.solver.network import Jobs


def _firm_effects(fit: Fit, firm: IntArray) -> FloatArray:
    """Return firms' effects: zero for a new one (-1), or outside the connected set."""
    by_firm = np.append(fit.node_effects, 0.0)[np.append(fit.node_of_firm, -1)]
    return by_firm[firm]


def _explained(
    fit: Fit, by_controls: FloatArray, firm: IntArray, levels: Levels
) -> FloatArray:
    """Add the effects of the firms and of any absorbed levels."""
    total = by_controls + _firm_effects(fit, firm)
    return (
        total if fit.level_effects is None else levels.add_to(total, fit.level_effects)
    )


def worker_effects(jobs: Jobs, fit: Fit, common: FloatArray) -> FloatArray:
    """Return each worker's average wage net of firm effects and controls."""
    return jobs.worker_means(
        jobs.y - _explained(fit, jobs.X @ common, jobs.firm, jobs.levels)
    )


def predict(
    jobs: Jobs, fit: Fit, rows: Rows, firm: IntArray, levels: Levels, common: FloatArray
) -> FloatArray:
    """Return wages. A worker who is new, or not connected, has the average effect."""
    effects = worker_effects(jobs, fit, common)
    average = np.average(
        effects[fit.connected], 0, take(jobs.unit_weights, fit.connected)
    )
    effects = np.append(np.where(fit.connected, effects, average), average)
    return effects[rows.unit] + _explained(fit, rows.X @ common, firm, levels)
