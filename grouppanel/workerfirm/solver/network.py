"""Jobs as a network: nodes are firms, or groups of firms, and movers link them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from grouppanel._errors import ConvergenceWarning, warn
from grouppanel._parallel import check_interrupt
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.panel.within import starts_of

_MOST_DENSE_NODES = 400


@dataclass(frozen=True)
class Jobs:
    """Rows sorted by worker and time; worker i has rows starts[i]:starts[i + 1]."""

    y: FloatArray
    X: FloatArray
    starts: IntArray
    firm: IntArray
    n_firms: int  # some may have no rows

    @property
    def first(self) -> IntArray:
        """Each worker's first row."""
        return self.starts[:-1]

    @cached_property
    def counts(self) -> IntArray:
        """Each worker's number of rows."""
        return np.diff(self.starts)

    @cached_property
    def moves(self) -> IntArray:
        """The rows at which a worker is in another firm than in the row before."""
        changed = np.append(False, self.firm[1:] != self.firm[:-1])
        changed[self.first] = False
        return np.flatnonzero(changed)

    @cached_property
    def is_mover(self) -> BoolArray:
        """Whether each worker is seen in more than one firm."""
        mover = np.zeros(len(self.counts), dtype=bool)
        mover[np.searchsorted(self.starts, self.moves, side="right") - 1] = True
        return mover

    @cached_property
    def mover_rows(self) -> IntArray:
        """The movers' rows."""
        return np.flatnonzero(np.repeat(self.is_mover, self.counts))

    @cached_property
    def mover_starts(self) -> IntArray:
        """Where each mover starts among `mover_rows`."""
        return starts_of(self.counts[self.is_mover])

    def take(self, workers: BoolArray) -> "Jobs":
        """Return the chosen workers' rows, with the firms' codes unchanged."""
        if workers.all():
            return self
        rows = np.repeat(workers, self.counts)
        starts = starts_of(self.counts[workers])
        return Jobs(self.y[rows], self.X[rows], starts, self.firm[rows], self.n_firms)


def connected_workers(jobs: Jobs, node_of_firm: IntArray) -> BoolArray:
    """Return the workers of the largest set of nodes that movers link together.

    A set of one node holds no comparison, so it wins only if there is no other kind.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    n_nodes = int(node_of_firm.max()) + 1
    ends = node_of_firm[jobs.firm[jobs.moves - 1]], node_of_firm[jobs.firm[jobs.moves]]
    links = coo_array((np.ones(len(jobs.moves)), ends), shape=(n_nodes, n_nodes))
    n_sets, set_of_node = connected_components(links, directed=False)
    set_of_worker = set_of_node[node_of_firm[jobs.firm[jobs.first]]]
    sizes = np.bincount(set_of_worker, minlength=n_sets)
    linked = np.bincount(set_of_node) > 1
    return set_of_worker == np.argmax(sizes * linked if linked.any() else sizes)


class Laplacian:
    """D'MD, for node dummies D and demeaning by worker M, on a connected network."""

    def __init__(self, node: IntArray, starts: IntArray, n_nodes: int) -> None:
        from scipy.sparse import csr_array, diags_array

        shape = (len(starts) - 1, n_nodes)
        visits = csr_array((np.ones(len(node)), node, starts), shape=shape)
        shared = visits.T @ (diags_array(1 / np.diff(starts)) @ visits)
        links = shared - diags_array(shared.diagonal())
        self._degree = links.sum(axis=1)
        self.matrix: Any = (diags_array(self._degree) - links).tocsr()
        self.converged = True

    def solve(self, totals: FloatArray) -> FloatArray:
        """Return the solution whose columns sum to zero, for (n_nodes, m) `totals`."""
        totals = totals - totals.mean(axis=0)
        n_nodes = len(totals)
        if n_nodes == 1:
            return totals
        if n_nodes <= max(_MOST_DENSE_NODES, totals.shape[1]):
            # Adding a constant fills the null space and leaves the solution alone.
            filled = self.matrix.toarray() + self._degree.mean() / n_nodes
            return np.linalg.solve(filled, totals)
        solution = np.column_stack([self._iterate(column) for column in totals.T])
        return solution - solution.mean(axis=0)

    def _iterate(self, totals: FloatArray) -> FloatArray:
        """Use conjugate gradients: a factor of a well-mixed network would be dense."""
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import cg

        solution, failed = cg(
            self.matrix,
            totals,
            rtol=1e-11,
            M=diags_array(1 / self._degree),
            callback=lambda _: check_interrupt(),
        )
        if failed and self.converged:
            self.converged = False
            warn(
                "The firm effects did not converge: few movers link the firms. Use "
                "method='two-step' with fewer groups.",
                ConvergenceWarning,
            )
        return solution
