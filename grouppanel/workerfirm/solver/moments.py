"""The decomposition over all rows, which the corrections start from."""

import math
from dataclasses import dataclass

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.panel.weighting import weighted
from grouppanel.workerfirm.record import Correction
from grouppanel.workerfirm.solver.regression import Residuals, TwoWayFit


@dataclass(frozen=True)
class Decomposed:
    """The five components, before and after any correction."""

    uncorrected: FloatArray
    corrected: FloatArray
    correction: Correction | None = None
    converged: bool = True


def plug_in(
    fit: TwoWayFit, found: Residuals, wages: FloatArray
) -> tuple[float, float, float, float]:
    """Return var_worker, var_firm, cov and var_resid, for wages net of controls."""
    jobs = found.jobs
    firm_effects = fit.node_effects[found.node_of_firm]
    firm_effects -= np.average(firm_effects, weights=jobs.firm_masses)
    var_firm = float(np.average(firm_effects**2, weights=jobs.firm_masses))
    of_firms = jobs.worker_means(firm_effects[jobs.firm])
    worker_effects = jobs.worker_means(wages)
    worker_effects -= of_firms
    worker_effects -= jobs.mean(wages)
    shares = jobs.worker_shares() * worker_effects
    var_resid = float(weighted(found.y, jobs.masses) @ found.y) / jobs.total_mass
    return float(shares @ worker_effects), var_firm, float(shares @ of_firms), var_resid


def components(
    var_worker: float, var_firm: float, cov: float, var_resid: float
) -> FloatArray:
    """Return them as `COMPONENTS`. A correlation needs two positive variances."""
    positive = var_worker > 0 and var_firm > 0
    corr = cov / math.sqrt(var_worker * var_firm) if positive else math.nan
    return np.array([var_worker, var_firm, cov, corr, var_resid])
