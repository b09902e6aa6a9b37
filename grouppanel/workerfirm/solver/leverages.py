"""How much each mover's match moves its own fitted wage, and the decomposition.

Let f be a match's firm dummies, f_i their mean over its mover's rows, and g = f - f_i.
Let K be the inverse of the Laplacian for effects that average zero over all rows, and N
the diagonal matrix of the firms' rows. A unit more in the match's total wage moves the
firm effects by ``K g``. Worker effects drop out, so all that is needed of a match of n
rows, a share w of its mover's, is three numbers:

=============== ================ =========================================
``unexplained`` 1 - w - n g'K g  One less its leverage
``spread``      g'K N K g        Its weight in the variance of firm effects
``overlap``     f_i'K g          How far its mover's own firms move
=============== ================ =========================================
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from grouppanel._parallel import make_rng, map_batches, progress_bar
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.options import Run
from grouppanel.numerics.batches import batches
from grouppanel.panel.within import take_units, unit_sums
from grouppanel.workerfirm.kernels._network import WIDTH, project
from grouppanel.workerfirm.solver.matches import Matches
from grouppanel.workerfirm.solver.network import Laplacian

MOST_EXACT_FIRMS = 2_000
# The projections' noise averages out over firms, so a larger network needs fewer.
_FEWEST_PROJECTIONS, _MOST_PROJECTIONS, _PROJECTIONS_TIMES_FIRMS = 30, 200, 1_000_000
_PROJECTION_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Leverages:
    """The three numbers of each match, and one of the whole network."""

    unexplained: FloatArray
    spread: FloatArray
    overlap: FloatArray
    weakness: float  # the trace of N K N K, which is large if a few movers link much
    n_projections: int = 0  # none, if they are exact


@dataclass(frozen=True)
class Network:
    """A leave-out set, with its firms numbered from zero."""

    matches: Matches
    firm: IntArray  # by match
    firm_rows: np.ndarray  # by firm, with any weights; stayers included
    laplacian: Laplacian

    @cached_property
    def by_mover(self) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
        """The matches, as the kernel reads them."""
        matches = self.matches
        return matches.starts, self.firm, matches.masses**-0.5, matches.shares

    def solve(self, totals: FloatArray) -> FloatArray:
        """Return ``K totals`` for columns that sum to zero."""
        effects = self.laplacian.solve(totals, _PROJECTION_TOLERANCE)
        return effects - self.firm_rows @ effects / self.firm_rows.sum()


def find_leverages(network: Network, run: Run) -> Leverages:
    """Return exact leverages for a small network, and projected ones for a large."""
    n_firms = len(network.firm_rows)
    if n_firms <= MOST_EXACT_FIRMS:
        return exact_leverages(network)
    wanted = _PROJECTIONS_TIMES_FIRMS // n_firms
    count = min(max(wanted, _FEWEST_PROJECTIONS), _MOST_PROJECTIONS)
    return projected_leverages(network, count, run)


def exact_leverages(network: Network) -> Leverages:
    """Invert the Laplacian."""
    matches, firm_rows = network.matches, network.firm_rows
    shares = firm_rows / firm_rows.sum()
    inverse = network.laplacian.inverse()
    inverse -= shares @ inverse
    inverse -= (inverse @ shares)[:, None]
    own, overlap = _quadratic_forms(network, inverse)
    inverse *= np.sqrt(firm_rows)
    squared = inverse @ inverse.T
    spread, _ = _quadratic_forms(network, squared)
    unexplained = 1 - matches.shares - matches.masses * own
    weakness = float(firm_rows @ squared.diagonal())
    return Leverages(unexplained, spread, overlap, weakness)


def _quadratic_forms(network: Network, A: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return ``g'A g`` and ``f_i'A g`` of each match, for a symmetric A."""
    matches, firm = network.matches, network.firm
    others, starts = take_units(matches.starts, matches.mover)
    entries = A[np.repeat(firm, np.diff(starts)), firm[others]]
    with_mean = unit_sums(entries * matches.shares[others], starts)  # f'A f_i
    overlap = with_mean - matches.mover_means(with_mean)
    return A[firm, firm] - with_mean - overlap, overlap


def projected_leverages(network: Network, count: int, run: Run) -> Leverages:
    """Estimate them from `count` random projections, each of two sparse solves.

    Random signs are regressed on the firms, within movers. The mean squares of a
    match's fitted value and residual, P and M, estimate ``n g'K g`` and
    ``1 - w - n g'K g``, whose sum is known. The correction divides by the second, so it
    is linear in P / M, and that ratio is freed of its bias of order 1 / `count`.
    """
    matches, streams = network.matches, make_rng(run.seed).spawn(count)
    sums, weakness = np.zeros((len(matches.firm), 6)), 0.0
    blocks = list(batches(count, 1, WIDTH))
    drawn = map_batches(lambda some: _draw(network, streams[some]), blocks, run.n_jobs)
    with progress_bar(count, "Projections", run.progress) as advance:
        for some, (signs, effects, spreading) in zip(blocks, drawn, strict=True):
            project(*network.by_mover, signs, effects, spreading, sums)
            weakness += float((network.firm_rows @ spreading**2).sum()) / count
            advance(some.stop - some.start)
    sums /= count
    P, M, PM, MM, spread, overlap = sums.T
    ratio = P / M - (P * MM / M - PM) / (count * M**2)
    unexplained = (1 - matches.shares) / (1 + ratio)
    return Leverages(unexplained, spread.copy(), overlap.copy(), weakness, count)


def _draw(
    network: Network, streams: list[np.random.Generator]
) -> tuple[NDArray[np.int8], FloatArray, FloatArray]:
    """Return a column for each stream, and zeros for the rest of `WIDTH`.

    They are the matches' signs, the firm effects fitted to those, and ``K sqrt(N)``
    times signs of the firms' own, whose movers' differences give the spread.
    """
    firm_rows = network.firm_rows
    signs = np.zeros((len(network.firm), WIDTH), dtype=np.int8)
    of_wages, of_firms = np.zeros((2, len(firm_rows), WIDTH))
    roots, shares = np.sqrt(firm_rows), firm_rows / firm_rows.sum()
    for k, rng in enumerate(streams):
        signs[:, k] = _signs(len(signs), rng)
        totals = _signs(len(roots), rng) * roots
        of_firms[:, k] = totals - shares * totals.sum()
    project(*network.by_mover, signs, of_wages)
    return signs, network.solve(of_wages), network.solve(of_firms)


def _signs(size: int, rng: np.random.Generator) -> NDArray[np.int8]:
    return 2 * rng.integers(2, size=size, dtype=np.int8) - 1
