"""The leave-out estimator and its sample, by dense algebra and brute force."""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components


def articulation_points(adjacency):
    """Mark the vertices whose removal leaves more components."""

    def count(kept):
        return connected_components(adjacency[np.ix_(kept, kept)], directed=False)[0]

    vertices = np.arange(len(adjacency))
    return np.array([count(vertices != v) > count(vertices >= 0) for v in vertices])


def first_vertices(adjacency):
    """Return the first vertex of each vertex's component."""
    labels = connected_components(adjacency, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def is_connected(data):
    worked_at = pd.crosstab(data["worker"], data["firm"]).to_numpy()
    return connected_components(worked_at.T @ worked_at, directed=False)[0] == 1


def leave_out_workers(data):
    """Return the leave-out set's workers, by trying the network without each."""
    worked_at = pd.crosstab(data["worker"], data["firm"])
    worked_at = worked_at[worked_at.sum(axis=1) > 1]
    while (is_mover := (worked_at > 0).sum(axis=1) > 1).any():
        visits = worked_at.to_numpy()
        sets = connected_components(visits.T @ visits, directed=False)[1]
        of_worker = sets[visits.argmax(axis=1)]
        is_linked = np.isin(of_worker, of_worker[is_mover])
        largest = np.bincount(of_worker[is_linked]).argmax()
        visits = visits[of_worker == largest][:, sets == largest]
        worked_at = worked_at[of_worker == largest]
        others = (np.delete(visits, i, axis=0) for i in range(len(visits)))
        is_spare = [connected_components(v.T @ v)[0] == 1 for v in others]
        if all(is_spare):
            return worked_at.index
        worked_at = worked_at[is_spare]
    return worked_at.index[:0]


def project(starts, firm, scales, shares, signs, effects, spreading):
    """Return the firms' totals of random wages, and each match's six moments."""
    mover = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    mean, masses = (mover[:, None] == mover) * shares, scales[:, None] ** -2
    within = np.eye(len(firm)) - mean
    wages, fitted = within @ (scales[:, None] * signs), within @ effects[firm]
    P, M = masses * fitted**2, masses * (wages - fitted) ** 2
    spread, overlap = (within @ spreading[firm]) ** 2, (mean @ effects[firm]) * fitted
    totals = np.eye(len(effects))[firm].T @ (masses * wages)
    return totals, np.sum([P, M, P * M, M * M, spread, overlap], axis=2).T


def leave_out(data, controls):
    """Return the plug-in and the corrected components, refitting without each match."""
    n, y, X = len(data), data["lwage"].to_numpy(), data[controls].to_numpy()
    workers, firms = (
        pd.get_dummies(data[c]).to_numpy(float) for c in ("worker", "firm")
    )
    dummies = np.hstack([workers, firms[:, 1:]])
    y = y - X @ np.linalg.lstsq(np.hstack([X, dummies]), y)[0][: len(controls)]
    y -= y.mean()
    solver = np.linalg.pinv(dummies)
    to_worker = workers @ solver[: workers.shape[1]]
    to_firm = firms[:, 1:] @ solver[workers.shape[1] :]
    to_worker, to_firm = to_worker - to_worker.mean(0), to_firm - to_firm.mean(0)

    # An unbiased estimate of the errors' covariance, as far as the effects feel it.
    errors = np.zeros((n, n))
    n_firms = data.groupby("worker")["firm"].nunique()
    for (worker, _), rows in data.groupby(["worker", "firm"]).indices.items():
        if n_firms[worker] == 1:
            errors[rows, rows] = y[rows].var(ddof=1)
            continue
        others = np.setdiff1d(np.arange(n), rows)
        predicted = dummies[rows] @ np.linalg.lstsq(dummies[others], y[others])[0]
        errors[np.ix_(rows, rows)] = np.outer(y[rows], y[rows] - predicted)

    forms = [to_worker.T @ to_worker, to_firm.T @ to_firm, to_worker.T @ to_firm]
    plug_in = np.array([y @ form @ y for form in forms]) / n
    corrected = plug_in - np.array([np.sum(form * errors) for form in forms]) / n

    def complete(var_worker, var_firm, cov):
        var_resid = y.var() - var_worker - var_firm - 2 * cov
        return (
            var_worker,
            var_firm,
            cov,
            cov / np.sqrt(var_worker * var_firm),
            var_resid,
        )

    return complete(*plug_in), complete(*corrected)
