"""The decomposition over all rows, which the corrections start from."""

import math
from dataclasses import dataclass

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.panel.weighting import deviation, weighted
from grouppanel.workerfirm.record import Correction
from grouppanel.workerfirm.solver.network import Jobs


@dataclass(frozen=True)
class Decomposed:
    """The five components, before and after any correction."""

    uncorrected: FloatArray
    corrected: FloatArray
    correction: Correction | None = None
    converged: bool = True


def plug_in(
    jobs: Jobs, wages: FloatArray, firm_effects: FloatArray
) -> tuple[float, float, float, float]:
    """Return var_worker, var_firm, cov and var_resid, given each row's firm effect."""
    rest = wages - firm_effects
    worker_effects = np.repeat(jobs.worker_means(rest), jobs.counts)
    rest -= worker_effects
    worker_effects -= jobs.mean(worker_effects)
    cov = float(weighted(worker_effects, jobs.masses) @ firm_effects) / jobs.total_mass
    var_worker, var_firm, var_resid = (
        float(deviation(part, jobs.masses)) ** 2
        for part in (worker_effects, firm_effects, rest)
    )
    return var_worker, var_firm, cov, var_resid


def components(
    var_worker: float, var_firm: float, cov: float, var_resid: float
) -> FloatArray:
    """Return them as `COMPONENTS`. A correlation needs two positive variances."""
    positive = var_worker > 0 and var_firm > 0
    corr = cov / math.sqrt(var_worker * var_firm) if positive else math.nan
    return np.array([var_worker, var_firm, cov, corr, var_resid])
