"""The leave-out decomposition of Kline, Saggio and Solvsten (2020), over all rows.

A variance or covariance of estimated effects is a quadratic form in the matches' mean
wages, so its bias is ``sum B_m v_m``, with v_m the variance of match m's mean error and
B_m a function of the leverages. The mean wage, times its error of prediction from all
the other matches, is unbiased for v_m. That holds whatever the variances, and whatever
the correlation within a match. The controls' coefficients are taken as known.
Weights take the place of the numbers of rows, and a worker is left out with all the
copies that a sampling weight stands for.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.base.options import Run
from grouppanel.numerics.batches import batches
from grouppanel.panel.weighting import take
from grouppanel.panel.within import unit_means, unit_sums
from grouppanel.workerfirm.record import Correction
from grouppanel.workerfirm.solver.leverages import Leverages, Network, find_leverages
from grouppanel.workerfirm.solver.matches import Matches
from grouppanel.workerfirm.solver.moments import Decomposed, components, plug_in
from grouppanel.workerfirm.solver.network import Jobs, number_nodes
from grouppanel.workerfirm.solver.regression import Residuals, TwoWayFit, fit_two_way

# Movers' serial correlation is applied to stayers when it is this many errors from 0.
_CLEARLY_CORRELATED = 3.0


class _StayersNoise(NamedTuple):
    """What stayers' mean errors add to the variance of the fitted wages.

    A stayer's only match cannot be left out. If errors are uncorrelated, the residuals
    give their variance. If not, it is their semivariance plus their autocovariance.
    """

    uncorrelated: float
    from_semivariances: float
    per_autocovariance: float

    def given(self, autocovariance: float) -> float:
        if not autocovariance:
            return self.uncorrelated
        return self.from_semivariances + self.per_autocovariance * autocovariance


@dataclass(frozen=True)
class _Reduced:
    """All that the correction needs of the rows. The arrays are by movers' match."""

    network: Network
    plug_in: tuple[float, float, float, float]
    n_rows: int
    total_mass: float
    wages: FloatArray  # the mean, less a centre
    resid: FloatArray  # the mean
    excess: FloatArray  # the residuals' variance less their semivariance, or NaN
    stayers: _StayersNoise


def leave_out_among(jobs: Jobs, workers: BoolArray, run: Run) -> Decomposed:
    """Fit an effect for every firm to the `workers` of a leave-out set, and correct."""
    jobs = jobs.take(workers)
    firms = number_nodes(jobs, np.arange(jobs.n_firms))
    reduced = _reduce(*fit_two_way(jobs, firms), as_published=False)
    del jobs  # this copy of the rows makes room for the projections
    return _correct(reduced, run)


def leave_out(
    fit: TwoWayFit, found: Residuals, run: Run, as_published: bool
) -> Decomposed:
    """Correct a fit that has an effect for every firm of a leave-out set.

    With `as_published` wages are centred by `_center`, and otherwise on their mean.
    """
    return _correct(_reduce(fit, found, as_published), run)


def _reduce(fit: TwoWayFit, found: Residuals, as_published: bool) -> _Reduced:
    jobs, nodes = found.jobs, found.node_of_firm
    wages = jobs.net_wages(fit.common)
    moments, stayers = plug_in(fit, found, wages), _stayers_noise(jobs, found.y)
    matches, firm_rows = Matches.of(jobs), jobs.firm_masses[nodes >= 0]
    center = _center(jobs, matches, wages) if as_published else jobs.mean(wages)
    return _Reduced(
        Network(matches, nodes[matches.firm], firm_rows, found.laplacian),
        moments,
        len(wages),
        jobs.total_mass,
        matches.means(wages) - center,
        matches.means(found.y),
        _excess(jobs, matches, found.y),
        stayers,
    )


def _correct(reduced: _Reduced, run: Run) -> Decomposed:
    network, n_rows, resid = reduced.network, reduced.total_mass, reduced.resid
    matches, masses = network.matches, network.matches.masses
    var_worker, var_firm, cov, var_resid = reduced.plug_in
    leverages = find_leverages(network, run)

    variances = reduced.wages * resid / leverages.unexplained
    leverage = 1 - leverages.unexplained
    weights = masses**2 * variances / n_rows
    in_firm = float(weights @ leverages.spread)
    own = (leverage - matches.shares) / masses
    in_cov = float(weights @ (leverages.overlap + own)) - in_firm
    # The fitted wages' noise is that of the three parts, and the residuals lack it.
    in_fitted = float(weights @ (leverage / masses - 1 / n_rows))
    autocovariance = _autocovariance(matches.mover, variances + reduced.excess)
    in_fitted += reduced.stayers.given(autocovariance)

    return Decomposed(
        components(var_worker, var_firm, cov, var_resid),
        components(
            var_worker - (in_fitted - in_firm - 2 * in_cov),
            var_firm - in_firm,
            cov - in_cov,
            var_resid + in_fitted,
        ),
        Correction(
            "leave-out",
            reduced.n_rows,
            n_firms=len(network.firm_rows),
            var_firm_error=_noise_in_var_firm(leverages, masses, resid) / n_rows,
            n_projections=leverages.n_projections,
            autocovariance=autocovariance,
        ),
        network.laplacian.converged,
    )


def _noise_in_var_firm(
    leverages: Leverages, masses: FloatArray, resid: FloatArray
) -> float:
    """Return the rows times var_firm's error, were all effects and variances equal.

    The plug-in estimate and its correction each contribute.
    """
    variance = float(masses @ resid**2) / leverages.unexplained.sum()
    of_correction = np.sum((masses * leverages.spread) ** 2 / leverages.unexplained)
    return float(variance * math.sqrt(2 * (leverages.weakness + of_correction)))


def _center(jobs: Jobs, matches: Matches, wages: FloatArray) -> float:
    """Return what the authors' package takes from wages, where that does no harm.

    Any constant leaves the estimates unbiased. The package centres wages after it has
    weighted them by the root of a match's length. Between matches of different lengths
    that leaves noise in proportion to the level of wages, so there the mean serves.
    """
    if matches.lengths.max() > 1 or jobs.masses is not None:
        return jobs.mean(wages)
    weighted = (np.sqrt(jobs.counts) * unit_means(wages, jobs.starts))[~jobs.is_mover]
    return float(np.append(weighted, wages[matches.rows]).mean())


def _stayers_noise(jobs: Jobs, resid: FloatArray) -> _StayersNoise:
    shares, totals = jobs.worker_shares(), np.zeros(3)
    for workers in batches(len(shares), len(resid) / len(shares)):
        starts = jobs.starts[workers.start : workers.stop + 1]
        rows, starts = slice(starts[0], starts[-1]), starts - starts[0]
        squares = unit_means(resid[rows] ** 2, starts, take(jobs.weights, rows))
        weights = shares[workers] * (1 - shares[workers]) * ~jobs.is_mover[workers]
        totals += [
            weights @ (squares / (np.diff(starts) - 1)),
            weights @ (_semivariances(resid[rows], starts) - squares),
            weights.sum(),
        ]
    return _StayersNoise(*totals.tolist())


def _excess(jobs: Jobs, matches: Matches, resid: FloatArray) -> FloatArray:
    """Return what, with its mean error's variance, gives a match's autocovariance."""
    if jobs.weights is not None:  # unequal variances would pass for it
        return np.full(len(matches.firm), np.nan)
    resid, starts = resid[matches.rows], matches.row_starts
    squares = unit_means(resid**2, starts) - unit_means(resid, starts) ** 2
    worker = np.searchsorted(jobs.starts, matches.rows, side="right")
    new_copy = np.flatnonzero(np.diff(worker)) + 1
    return squares - _semivariances(resid, starts, new_copy)


def _autocovariance(mover: IntArray, gaps: FloatArray) -> float:
    """Return the covariance of successive errors in movers' matches, if it is clear."""
    seen = ~np.isnan(gaps)
    mover, gaps = mover[seen], gaps[seen]
    if not seen.any() or mover[0] == mover[-1]:
        return 0.0
    error = np.linalg.norm(np.bincount(mover, gaps - gaps.mean())) / len(gaps)
    is_clear = abs(gaps.mean()) > _CLEARLY_CORRELATED * error
    return float(gaps.mean()) if is_clear else 0.0


def _semivariances(
    values: FloatArray, starts: IntArray, breaks: IntArray | None = None
) -> FloatArray:
    """Return half each run's mean squared step, but for steps into `breaks`; or NaN."""
    is_step = np.ones(len(values), dtype=bool)
    is_step[starts[:-1]] = False
    if breaks is not None:
        is_step[breaks] = False
    steps, counts = np.diff(values, prepend=0.0) * is_step, unit_sums(is_step, starts)
    return unit_sums(steps**2, starts) / np.where(counts > 0, 2 * counts, np.nan)
