"""The covariance of the controls' coefficients, and of the node effects.

With D the node dummies and M the demeaning by worker, the node effects are
``(D'MD)^-1 D'M (y - X beta)``, less their mean. So their error is a linear map of the
error in beta and of the movers' residuals, added up by node. The effects of any
absorbed levels count as known in it.
"""

import math

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.inference.clusters import Clusters
from grouppanel.inference.covariance import cluster_factor, sandwich, transform
from grouppanel.panel import levels
from grouppanel.panel.weighting import weighted
from grouppanel.workerfirm.solver.network import Jobs
from grouppanel.workerfirm.solver.regression import Regression, Residuals


def residual_df(n_rows: int, n_workers: int, n_controls: int, n_nodes: int) -> int:
    """Return the rows less the parameters. The workers absorb one node's effect."""
    return n_rows - n_workers - n_controls - (n_nodes - 1)


def covariance(found: Residuals, cov_type: str, with_nodes: bool) -> FloatArray:
    """Return the covariance of all the controls, and then perhaps of the nodes."""
    n_nodes, p = found.node_slopes.shape
    if found.jobs.clusters:
        cov = _by_given_clusters(found, with_nodes)
    elif cov_type == "cluster":
        cov = _clustered(found, with_nodes)
    else:
        cov = _nonrobust(found, with_nodes)
    if with_nodes:
        inverse = found.laplacian.inverse()
        by_totals = inverse - found.shares @ inverse
        jacobian = np.vstack(
            [np.eye(p, p + n_nodes), np.hstack([-found.node_slopes, by_totals])]
        )
        cov = transform(jacobian, cov)
    return cov


def _scales(found: Residuals, source: Regression | None = None) -> tuple[float, float]:
    """Return the cluster factor and the error variance, of the fit or of a source."""
    jobs, resid = found.jobs, found.y if source is None else source.resid
    n_nodes = (source or found).laplacian.rank + 1
    n_rows, n_workers = len(resid), len(found.jobs.first)
    n_controls = int(found.identified.sum())
    df = residual_df(n_rows, n_workers, n_controls, n_nodes)
    df -= levels.count(jobs.levels.codes)
    if df <= 0:
        return math.nan, math.nan
    factor = jobs_factor(jobs, (source or found).node_of_firm, n_controls + n_nodes)
    return factor, float(weighted(resid, jobs.masses) @ resid) / df


def jobs_factor(jobs: Jobs, node_of_firm: IntArray, count: int) -> float:
    """Return `cluster_factor`, given the `count` of the controls and the nodes."""
    if jobs.clusters or jobs.levels.codes:
        worker, node = jobs.worker_codes(), node_of_firm[jobs.firm]
        outer = jobs.clusters.values() or [worker]
        count += levels.count([worker, *jobs.levels.codes], outer)
        count -= levels.count([node]) - levels.count([node], jobs.clusters.values())
    return cluster_factor(
        Clusters(jobs.clusters, jobs.starts).count, len(jobs.y), count
    )


def _nonrobust(found: Residuals, with_nodes: bool) -> FloatArray:
    """Return the covariance of beta, and then perhaps of the residuals' node totals."""
    n_nodes, p = found.node_slopes.shape
    cov = np.zeros((p + n_nodes * with_nodes,) * 2)
    for to, source in found.sources:
        cov[:p, :p] += transform(to, source.inverse) * _scales(found, source)[1]
    if with_nodes:
        cov[p:, p:] = found.laplacian.matrix.toarray() * _scales(found)[1]
    return cov


def _clustered(found: Residuals, with_nodes: bool) -> FloatArray:
    """Return the sandwich of beta, and then perhaps of the residuals' node totals."""
    from scipy import sparse

    jobs, p = found.jobs, len(found.identified)
    influence = found.influence() * math.sqrt(_scales(found, found.sources[0][1])[0])
    if not with_nodes:
        return sandwich(influence)
    resid = weighted(found.y, jobs.masses)[jobs.mover_rows] * math.sqrt(
        _scales(found)[0]
    )
    entries = resid, found.mover_nodes, jobs.mover_starts
    totals = sparse.csr_array(entries, shape=(jobs.is_mover.sum(), len(found.shares)))
    cov = sandwich(sparse.hstack([sparse.csr_array(influence[jobs.is_mover]), totals]))
    cov[:p, :p] += sandwich(influence[~jobs.is_mover])
    return cov


def _by_given_clusters(found: Residuals, with_nodes: bool) -> FloatArray:
    """Return `_clustered` from the rows, as these clusters may split a worker."""
    from scipy import sparse

    jobs, n_rows = found.jobs, len(found.y)
    influence = found.influence(by_row=True)
    influence *= math.sqrt(_scales(found, found.sources[0][1])[0])
    clusters = Clusters(jobs.clusters, jobs.starts)
    if not with_nodes:
        return clusters.of_rows(influence)
    rows, worker = jobs.mover_rows, jobs.worker_codes()
    ones = np.ones(len(rows))
    dummies = sparse.csr_array(
        (ones, (rows, found.mover_nodes)), (n_rows, len(found.shares))
    )
    own = sparse.csr_array((ones, (rows, worker[rows])), (n_rows, len(jobs.first)))
    shares = weighted(1 / np.bincount(worker, jobs.weights)[worker], jobs.weights)
    dummies = dummies - own @ (own.T @ (sparse.diags_array(shares) @ dummies))
    resid = weighted(found.y, jobs.masses) * math.sqrt(_scales(found)[0])
    totals = sparse.diags_array(resid) @ dummies
    return clusters.of_rows(
        sparse.hstack([sparse.csr_array(influence), totals]).tocsr()
    )
