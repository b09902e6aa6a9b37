"""Labour markets in which workers can move in any year, with their true effects."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

import grouppanel as gp

SLOPE = 0.1


def market(
    n_firms=300,
    size=15,
    n_periods=5,
    mobility=0.1,
    *,
    sorting=0.3,
    similarity=0.0,
    size_spread=0.0,
    heteroskedastic=False,
    serial=0.0,
    match_share=0.0,
    gaps=0.0,
    sd_firm=0.2,
    seed=0,
):
    """Simulate ``lwage = SLOPE * x + worker_effect + firm_effect + error``.

    `sorting` correlates a worker with the first firm, and `similarity` the firms that a
    mover leaves and joins. `size_spread` is the deviation of the firms' log sizes, and
    larger firms pay more. `serial` is the errors' autocorrelation within a job, and
    `match_share` the part of their variance that lasts as long as it does. A share
    `gaps` of the rows is missing. x is correlated with both effects.
    """
    rng, n_workers = np.random.default_rng(seed), n_firms * size
    quality = np.sort(rng.normal(size=n_firms))
    weights = np.exp(size_spread * _like(quality, 0.3, rng))
    ladder = np.cumsum(weights / weights.sum())

    def firms_at(rank):
        return np.minimum(np.searchsorted(ladder, ndtr(rank)), n_firms - 1)

    rank = rng.normal(size=n_workers)
    ability = _like(rank, sorting, rng)
    shock, lasting = rng.normal(size=(2, n_workers))
    firms, errors = [], []
    for period in range(n_periods):
        moves = (rng.random(n_workers) < mobility) & (period > 0)
        rank = np.where(moves, _like(rank, similarity, rng), rank)
        shock = _like(shock, np.where(moves, 0.0, serial), rng)
        lasting = np.where(moves, rng.normal(size=n_workers), lasting)
        firms.append(firms_at(rank))
        errors.append(np.sqrt(1 - match_share) * shock + np.sqrt(match_share) * lasting)

    firm, error = np.ravel(firms), 0.2 * np.ravel(errors)
    if heteroskedastic:  # small firms and poor ones pay more erratically
        scale = np.exp(-0.3 * quality) * weights**-0.2
        error *= scale[firm] / np.sqrt(np.mean(scale[firm] ** 2))
    data = pd.DataFrame(
        {
            "worker": np.tile(np.arange(n_workers), n_periods),
            "year": np.repeat(np.arange(n_periods), n_workers),
            "firm": firm,
            "worker_effect": 0.3 * np.tile(ability, n_periods),
            "firm_effect": sd_firm * quality[firm],
            "error": error,
        }
    )
    effects = data["worker_effect"] + data["firm_effect"]
    data["x"] = data["worker_effect"] + quality[firm] + 0.5 * rng.normal(size=len(data))
    data["lwage"] = 3 + SLOPE * data["x"] + effects + error
    return data[rng.random(len(data)) >= gaps]


def _like(values, correlation, rng):
    """Return standard normal values with this correlation to the given ones."""
    noise = rng.normal(size=len(values))
    return correlation * values + np.sqrt(1 - correlation**2) * noise


def truth(data):
    """Return the decomposition of the true effects over these rows."""
    (var_worker, cov), (_, var_firm) = np.cov(
        data["worker_effect"], data["firm_effect"], ddof=0
    )
    corr, var_resid = cov / np.sqrt(var_worker * var_firm), data["error"].var(ddof=0)
    names = ["var_worker", "var_firm", "cov", "corr", "var_resid"]
    return pd.Series([var_worker, var_firm, cov, corr, var_resid], names)


def model(data, controls="x"):
    formula = f"lwage ~ {controls} + (1 | worker) + (1 | firm)"
    return gp.WorkerFirmGFE.from_formula(formula, data, time="year")
