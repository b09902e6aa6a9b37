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

import numpy as np

from grouppanel._parallel import make_rng, map_batches, progress_bar
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.options import Run
from grouppanel.panel.within import take_units, unit_sums
from grouppanel.workerfirm.solver.matches import Matches
from grouppanel.workerfirm.solver.network import Laplacian, totals_by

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

    def solve(self, totals: FloatArray) -> FloatArray:
        """Return ``K totals`` for one column that sums to zero."""
        effects = self.laplacian.solve(totals[:, None], _PROJECTION_TOLERANCE)[:, 0]
        return effects - np.average(effects, weights=self.firm_rows)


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
    inverse = network.laplacian.solve(np.eye(len(shares)))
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
    means, weakness = [np.zeros(len(matches.firm)) for _ in range(6)], 0.0
    draws = [slice(k, k + 1) for k in range(count)]
    with progress_bar(count, "Projections", run.progress) as advance:
        for (fitted, left, spread, overlap), trace in map_batches(
            lambda draw: _project(network, streams[draw.start]), draws, run.n_jobs
        ):
            moments = fitted, left, fitted * left, left**2, spread, overlap
            for mean, moment in zip(means, moments, strict=True):
                mean += moment / count
            weakness += trace / count
            advance()
    P, M, PM, MM, spread, overlap = means
    ratio = P / M - (P * MM / M - PM) / (count * M**2)
    unexplained = (1 - matches.shares) / (1 + ratio)
    return Leverages(unexplained, spread, overlap, weakness, count)


def _project(
    network: Network, rng: np.random.Generator
) -> tuple[list[FloatArray], float]:
    """Return one draw of P, M, the spread and the overlap, and one of the weakness."""
    matches, firm, firm_rows = network.matches, network.firm, network.firm_rows
    masses = matches.masses

    wages = _signs(len(firm), rng) / np.sqrt(masses)
    wages -= matches.mover_means(wages)
    effects = network.solve(totals_by(firm, masses * wages))[firm]
    mean_effect = matches.mover_means(effects)
    fitted = effects - mean_effect

    totals = _signs(len(firm_rows), rng) * np.sqrt(firm_rows)
    by_firm = network.solve(totals - firm_rows * totals.sum() / firm_rows.sum())
    moved = by_firm[firm] - matches.mover_means(by_firm[firm])
    P, M = masses * fitted**2, masses * (wages - fitted) ** 2
    return [P, M, moved**2, mean_effect * fitted], float(firm_rows @ by_firm**2)


def _signs(size: int, rng: np.random.Generator) -> FloatArray:
    return 2.0 * rng.integers(2, size=size, dtype=np.int8) - 1
