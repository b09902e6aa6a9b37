"""The covariance of the controls' coefficients, and of the node effects.

With D the node dummies and M the demeaning by worker, the node effects are
``(D'MD)^-1 D'M (y - X beta)``, less their mean. So their error is a linear map of the
error in beta and of the movers' residuals, added up by node.
"""

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.inference.covariance import cluster_factor, sandwich, transform
from grouppanel.panel.within import unit_sums
from grouppanel.workerfirm.solver.regression import Residuals


def residual_df(n_rows: int, n_workers: int, n_controls: int, n_nodes: int) -> int:
    """Return the rows less the parameters. The workers absorb one node's effect."""
    return n_rows - n_workers - n_controls - (n_nodes - 1)


def covariance(found: Residuals, cov_type: str, with_nodes: bool) -> FloatArray:
    """Return the covariance of all the controls, and then perhaps of the nodes."""
    jobs, (n_nodes, p) = found.jobs, found.node_slopes.shape
    n_rows, n_workers = len(jobs.y), len(jobs.first)
    n_controls = int(np.count_nonzero(found.inverse.diagonal()))
    df = residual_df(n_rows, n_workers, n_controls, n_nodes)
    if cov_type == "cluster":
        cov = _clustered(found, with_nodes)
        cov *= cluster_factor(n_workers, n_rows, n_controls + n_nodes)
    else:
        cov = np.pad(found.inverse, (0, n_nodes if with_nodes else 0))
        if with_nodes:
            cov[p:, p:] = found.laplacian.matrix.toarray()
        cov *= found.y @ found.y / max(df, 1)
    if with_nodes:
        inverse = found.laplacian.solve(np.eye(n_nodes))
        by_totals = inverse - found.shares @ inverse
        jacobian = np.vstack(
            [np.eye(p, p + n_nodes), np.hstack([-found.node_slopes, by_totals])]
        )
        cov = transform(jacobian, cov)
    return cov if df > 0 else np.full_like(cov, np.nan)


def _clustered(found: Residuals, with_nodes: bool) -> FloatArray:
    """Return the sandwich of beta, and then perhaps of the residuals' node totals."""
    from scipy import sparse

    jobs, p = found.jobs, len(found.inverse)
    scores = np.empty((len(jobs.first), p))
    for column, total in zip(found.X.T, scores.T, strict=True):
        total[:] = unit_sums(column * found.y, jobs.starts)
    influence = scores @ found.inverse
    if not with_nodes:
        return sandwich(influence)
    entries = found.y[jobs.mover_rows], found.mover_nodes, jobs.mover_starts
    totals = sparse.csr_array(entries, shape=(jobs.is_mover.sum(), len(found.shares)))
    cov = sandwich(sparse.hstack([sparse.csr_array(influence[jobs.is_mover]), totals]))
    cov[:p, :p] += sandwich(influence[~jobs.is_mover])
    return cov
