"""Jobs as a network: nodes are firms, or groups of firms, and movers link them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from grouppanel._errors import ConvergenceWarning, warn
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.numerics.batches import batches
from grouppanel.panel import within
from grouppanel.panel.sweep import Levels
from grouppanel.panel.weighting import product, take, weighted
from grouppanel.panel.within import starts_of
from grouppanel.workerfirm.kernels._network import WIDTH, conjugate_gradients

_MOST_DENSE_NODES = 400


@dataclass(frozen=True)
class Jobs:
    """Rows sorted by worker and time; worker i has rows starts[i]:starts[i + 1]."""

    y: FloatArray
    X: FloatArray
    starts: IntArray
    firm: IntArray
    n_firms: int  # some may have no rows
    copy_of: IntArray | None = None  # in a resample, each worker's original
    weights: FloatArray | None = None
    unit_weights: FloatArray | None = None  # by worker
    clusters: dict[str, IntArray] = field(default_factory=dict)
    levels: Levels = field(default_factory=lambda: Levels([], []))
    # Once y and X are net of the levels: their effects on each control, then on wages.
    level_effects: FloatArray | None = None

    @property
    def first(self) -> IntArray:
        """Each worker's first row."""
        return self.starts[:-1]

    @property
    def counts(self) -> IntArray:
        """Each worker's number of rows."""
        return np.diff(self.starts)

    @cached_property
    def masses(self) -> FloatArray | None:
        """The rows' weights times their workers'."""
        if self.unit_weights is None:
            return self.weights
        return product(self.weights, np.repeat(self.unit_weights, self.counts))

    @property
    def total_mass(self) -> float:
        """Their sum."""
        return len(self.y) if self.masses is None else float(self.masses.sum())

    @cached_property
    def firm_masses(self) -> FloatArray:
        """Their sum in each firm."""
        return np.bincount(self.firm, self.masses, self.n_firms).astype(float)

    def worker_shares(self) -> FloatArray:
        """Return each worker's share of it all."""
        if self.masses is None:
            return self.counts / len(self.y)
        return within.unit_sums(self.masses, self.starts) / self.total_mass

    def mean(self, values: FloatArray) -> float:
        """Return the weighted mean over the rows."""
        return float(np.average(values, weights=self.masses))

    def worker_means(self, values: FloatArray) -> FloatArray:
        """Return that over each worker's rows."""
        return within.unit_means(values, self.starts, self.weights)

    def spare_rows(self, workers: BoolArray | slice = slice(None)) -> float:
        """Return some workers' rows less their effects, counting their copies."""
        return float(weighted(self.counts - 1, self.unit_weights)[workers].sum())

    @cached_property
    def moves(self) -> IntArray:
        """The rows at which a worker is in another firm than in the row before."""
        changed = np.append(False, self.firm[1:] != self.firm[:-1])
        changed[self.first] = False
        return np.flatnonzero(changed)

    @cached_property
    def is_mover(self) -> BoolArray:
        """Whether each worker is seen in more than one firm."""
        mover = np.zeros(len(self.first), dtype=bool)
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

    def worker_codes(self) -> IntArray:
        """Return each row's worker. It is as large as a column, so it is not kept."""
        return np.repeat(np.arange(len(self.first)), self.counts)

    def spell_starts(self) -> IntArray:
        """Return the starts of the runs of one worker's rows in one firm."""
        return np.sort(np.concatenate([self.starts, self.moves]), kind="stable")

    def net_wages(self, common: FloatArray) -> FloatArray:
        """Return the wages with the controls held at their means."""
        if not len(common):
            return self.y
        explained = self.X @ common
        return self.y - (explained - self.mean(explained))

    def without_codes(self) -> "Jobs":
        """Return the jobs without clusters and levels, which only the errors read."""
        if not self.clusters and not self.levels.codes:
            return self
        return replace(self, clusters={}, levels=Levels([], []))

    def take(self, workers: BoolArray) -> "Jobs":
        """Return the chosen workers' rows, with the firms' codes unchanged."""
        if workers.all():
            return self
        rows = np.repeat(workers, self.counts)
        return replace(
            self,
            y=self.y[rows],
            X=self.X[rows],
            starts=starts_of(self.counts[workers]),
            firm=self.firm[rows],
            copy_of=None if self.copy_of is None else self.copy_of[workers],
            weights=take(self.weights, rows),
            unit_weights=take(self.unit_weights, workers),
            clusters={name: codes[rows] for name, codes in self.clusters.items()},
            levels=Levels(
                [codes[rows] for codes in self.levels.codes], self.levels.sizes
            ),
        )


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
    sizes = np.bincount(set_of_worker, jobs.unit_weights, n_sets)
    linked = np.bincount(set_of_node) > 1
    return set_of_worker == np.argmax(sizes * linked if linked.any() else sizes)


def totals_by(labels: IntArray, values: np.ndarray, n_labels: int = 0) -> FloatArray:
    """Return the total of the values that have each label."""
    return np.bincount(labels, values, n_labels).astype(float, copy=False)


def number_nodes(jobs: Jobs, labels: IntArray) -> IntArray:
    """Renumber the firms' labels from zero, with -1 for a firm that has no rows."""
    present = np.bincount(jobs.firm, minlength=jobs.n_firms) > 0
    nodes = np.full(jobs.n_firms, -1, dtype=np.intp)
    nodes[present] = np.unique(labels[present], return_inverse=True)[1]
    return nodes


class Laplacian:
    """D'WMD, for node dummies D, any rows' `masses` W, and demeaning by worker M."""

    def __init__(
        self,
        node: IntArray,
        starts: IntArray,
        n_nodes: int,
        masses: FloatArray | None = None,
    ) -> None:
        from scipy.sparse import csr_array, diags_array
        from scipy.sparse.csgraph import connected_components

        shape = (len(starts) - 1, n_nodes)
        masses = np.ones(len(node)) if masses is None else masses
        visits = csr_array((masses, node, starts), shape=shape)
        shared = visits.T @ (diags_array(1 / (visits @ np.ones(n_nodes))) @ visits)
        links = shared - diags_array(shared.diagonal())
        self._degree = links.sum(axis=1)
        self.matrix: Any = (diags_array(self._degree) - links).tocsr()
        self._scales = np.where(self._degree > 0, self._degree, 1.0) ** -0.5
        self._n_sets, self._set = connected_components(links, directed=False)
        self.rank: int = n_nodes - self._n_sets
        self.converged = True

    def solve(self, totals: FloatArray, tolerance: float = 1e-11) -> FloatArray:
        """Solve for (n_nodes, m) `totals`, with a sum of zero in each connected set."""
        totals = self._centered(totals)
        if self.rank == 0:
            return totals
        if len(totals) <= _MOST_DENSE_NODES:
            return np.asarray(np.linalg.solve(self._filled(), totals), dtype=float)
        for some in batches(totals.shape[1], 1, WIDTH):
            totals[:, some] = self._iterate(totals[:, some], tolerance)
        return self._centered(totals)

    def inverse(self) -> FloatArray:
        """Return the solutions for the identity, in a third of the work of solving."""
        from scipy.linalg.lapack import dpotrf, dpotri

        factor, failed = dpotrf(self._filled().T, overwrite_a=True)
        if failed:  # no links, or weights so unequal that rounding hides some
            return self.solve(np.eye(len(factor)))
        inverse = dpotri(factor, overwrite_c=True)[0].T
        inverse += np.tril(inverse, -1).T
        return self._centered(inverse)

    def _filled(self) -> FloatArray:
        """Add a constant, which fills the null space and leaves solutions alone."""
        constant = self._degree.mean() / np.bincount(self._set)[self._set]
        filled = self.matrix.toarray()
        filled += constant * (self._set[:, None] == self._set)
        return filled

    def _centered(self, values: FloatArray) -> FloatArray:
        if self._n_sets == 1:
            return values - np.ones(len(values)) @ values / len(values)
        sums = np.column_stack([np.bincount(self._set, column) for column in values.T])
        return values - (sums / np.bincount(self._set)[:, None])[self._set]

    @cached_property
    def _triangles(self) -> tuple[IntArray, IntArray, FloatArray]:
        """The links below the diagonal and then above, scaled to make that 1."""
        counts, column = np.diff(self.matrix.indptr), self.matrix.indices
        row = np.repeat(np.arange(len(counts)), counts)
        sides = np.flatnonzero(column < row), np.flatnonzero(column > row)
        sizes = [np.bincount(row[side], minlength=len(counts)) for side in sides]
        entries = -self.matrix.data * self._scales[row] * self._scales[column]
        order = np.concatenate(sides)
        starts = starts_of(np.concatenate(sizes))
        return starts, column[order].astype(np.intp), entries[order]

    def _iterate(self, totals: FloatArray, tolerance: float) -> FloatArray:
        """Use conjugate gradients: a factor of a well-mixed network would be dense."""
        n_nodes, m = totals.shape
        values, work = np.zeros((n_nodes, WIDTH)), np.empty((4 * n_nodes, WIDTH))
        np.multiply(totals, self._scales[:, None], out=values[:, :m])
        is_solved = conjugate_gradients(
            *self._triangles, values, work, tolerance, max_steps=10 * n_nodes
        )
        if not is_solved and self.converged:
            self.converged = False
            warn(
                "The firm effects did not converge: few movers link the firms. Use "
                "method='two-step' with fewer groups.",
                ConvergenceWarning,
            )
        return values[:, :m] * self._scales[:, None]
