"""Worker effects, and wages for known and new workers and firms."""

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel.rows import Rows
from grouppanel.panel.within import unit_means
from grouppanel.workerfirm.record import Fit
from grouppanel.workerfirm.solver.network import Jobs


def _firm_effects(fit: Fit, firm: IntArray) -> FloatArray:
    """Return firms' effects: zero for a new one (-1), or outside the connected set."""
    by_firm = np.append(fit.node_effects, 0.0)[np.append(fit.node_of_firm, -1)]
    return by_firm[firm]


def worker_effects(jobs: Jobs, fit: Fit, common: FloatArray) -> FloatArray:
    """Return each worker's average wage net of firm effects and controls."""
    net = jobs.y - jobs.X @ common - _firm_effects(fit, jobs.firm)
    return unit_means(net, jobs.starts)


def predict(
    jobs: Jobs, fit: Fit, rows: Rows, firm: IntArray, common: FloatArray
) -> FloatArray:
    """Return wages. A worker who is new, or not connected, has the average effect."""
    effects = worker_effects(jobs, fit, common)
    average = effects[fit.connected].mean()
    effects = np.append(np.where(fit.connected, effects, average), average)
    return rows.X @ common + effects[rows.unit] + _firm_effects(fit, firm)
