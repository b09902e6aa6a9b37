"""Choose the learning rate by the bootstrap (Huang 2023, Algorithms 2 and 4).

A lower rate widens the intervals, but it also takes the noise to be greater, and so
draws the groups together. Where it would dissolve them before the intervals cover, the
first rate stays, and the intervals are widened by the factor that the bootstrap asks.
"""

import math
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from grouppanel._parallel import make_rng
from grouppanel._typing import FloatArray, Seed
from grouppanel.base.options import Run
from grouppanel.grouping.labels import match_groups
from grouppanel.quasibayes.record import Calibration, Draws
from grouppanel.quasibayes.solver.chains import Chain, Sampler, Start
from grouppanel.quasibayes.solver.coverage import (
    Bootstrap,
    Resamples,
    Stretches,
    bootstrap_stretches,
)
from grouppanel.quasibayes.solver.spread import Controls, Spread
from grouppanel.quasibayes.solver.targets import DrawFunction

# An error that is this uncertain moves by a fifth in 1.5% of sets of five seeds.
SEED_NOISE = 0.045
_MOST_STEPS, _MOST_ROUNDS = 10, 5
# In the log rate.
_LONGEST_FALL, _LONGEST_RISE = math.log(8.0), math.log(2.0)
_NARROWEST_BRACKET = 0.15  # 7% in an interval's width
_HIGHEST_RISE = math.log(4.0)  # from the first rate, if memberships are certain
_SAFE_FALL = math.log(2.0)  # from the first rate, whatever becomes of the groups

_CERTAIN_SHARE = 0.01  # of the units, in other groups in two distant draws
_DISSOLVED_SHARE = 0.5  # of the variance between groups at the first rate
_ROUNDING = 1e-9


class _Pilot(NamedTuple):
    """A short chain on the whole sample."""

    draws: Draws
    between: float  # the variance of the fitted values between groups
    certain: bool  # whether the labels hardly move


def covers(coverage: Any, level: float) -> Any:
    """Say whether a coverage, or each of several, is at least the level."""
    return coverage >= level - _ROUNDING


def calibrate(
    sampler: Sampler,
    start: Start,
    rate: float,
    bootstrap: Bootstrap,
    run: Run,
    may_move: bool = True,
) -> tuple[float, Calibration, Resamples]:
    """Return the working rate, the search for it from `rate`, and its resamples.

    Every step uses the same resamples and random numbers. Unless the rate `may_move`,
    there is one step, and then any widening.
    """
    run_pilot = partial(_pilot, sampler, start, bootstrap, run.seed)
    logs, steps = [math.log(rate)], []
    first = pilot = run_pilot(logs[0])
    # A rate above the first sorts doubtful units more firmly than their noise warrants.
    # That biases every resample alike, so the bootstrap cannot tell.
    floor, ceiling = -math.inf, logs[0] + (_HIGHEST_RISE if first.certain else 0.0)
    while True:
        rate, label = math.exp(logs[-1]), f"Calibration {len(logs)}"
        steps.append(
            bootstrap_stretches(sampler, pilot.draws, rate, bootstrap, run, label)
        )
        coverage = np.array([step.coverage for step in steps])
        following = next_log_rate(np.array(logs), coverage, bootstrap, floor, ceiling)
        if following is None or not may_move or len(logs) == _MOST_STEPS:
            break
        safe, pilot = min(logs[0] - _SAFE_FALL, *logs), run_pilot(following)
        if following < safe and pilot.between < _DISSOLVED_SHARE * first.between:
            # The groups dissolve there. Go back to a safe rate, and never below it.
            floor = following = max(following + 2 * _NARROWEST_BRACKET, safe)
            pilot = run_pilot(following)
        if following in logs:
            break
        logs.append(following)
    return _conclude(sampler, bootstrap, np.exp(logs), steps)


def check(
    sampler: Sampler,
    start: Start,
    rate: float,
    bootstrap: Bootstrap,
    run: Run,
    search: Calibration,
    first: Resamples,
    controls: Controls,
    may_add: bool,
) -> tuple[Calibration, Spread]:
    """Find the spread of `params`, and then the coverage in fresh resamples.

    With `may_add`, the `first` resamples gain others until that spread is precise.
    """
    draws = _pilot(sampler, start, bootstrap, run.seed, math.log(rate)).draws
    rng = make_rng(run.seed).spawn(1)[0]
    more = partial(
        bootstrap_stretches, sampler, draws, rate, bootstrap, replace(run, seed=rng)
    )
    parts = [first]
    while True:
        spread = Spread.of(controls, Resamples.join(parts), bootstrap.clusters.count)
        is_precise = (spread.noise <= SEED_NOISE).all()
        if is_precise or not may_add or len(parts) == _MOST_ROUNDS:
            break
        parts.append(more("More resamples").resamples)
    fresh = more("Checking the coverage")
    params_coverage = spread.coverage(controls, fresh.resamples, bootstrap.level)
    if bootstrap.target == "average":  # its draws stay as the rate left them
        params_coverage = fresh.widened(
            1.0, search.coefficient_widening[bootstrap.judged]
        ).params_coverage
    return replace(
        search,
        fresh_coverage=float(fresh.widened(search.widening, np.ones(1)).coverage),
        fresh_params_coverage=float(params_coverage),
        error_noise=spread.noise,
        n_resamples=len(parts) * bootstrap.n_boot,
    ), spread


def _conclude(
    sampler: Sampler, bootstrap: Bootstrap, rates: FloatArray, steps: list[Stretches]
) -> tuple[float, Calibration, Resamples]:
    """Choose the highest rate that covers, or else widen the first one's intervals."""
    covered = [covers(step.coverage, bootstrap.level) for step in steps]
    chosen = int(np.where(covered, rates, -np.inf).argmax())
    widening, coefficient_widening = 1.0, np.ones(len(sampler.coordinates.shift))
    factor, for_params = steps[0].widening(bootstrap.level)
    if not any(covered) and np.isfinite([factor, *for_params]).all():
        widening = coefficient_widening[:] = factor
        coefficient_widening[bootstrap.judged] = for_params
        rates = np.append(rates, rates[0])
        steps = [*steps, steps[0].widened(factor, for_params)]
        chosen = len(steps) - 1
    search = Calibration(
        rates=rates / sampler.coordinates.loss_scale,
        coverage=np.array([step.coverage for step in steps]),
        params_coverage=np.array([step.params_coverage for step in steps]),
        chosen=chosen,
        widening=widening,
        coefficient_widening=coefficient_widening,
        n_units=sampler.n_units,
        logit_widening=steps[chosen].logit_widening(bootstrap.level),
    )
    return float(rates[chosen]), search, steps[chosen].resamples


def next_log_rate(
    logs: FloatArray,
    coverage: FloatArray,
    bootstrap: Bootstrap,
    floor: float,
    ceiling: float,
) -> float | None:
    """Return the log rate to try next, or None to stop.

    Normal intervals whose width goes as rate^-1/2 give a Newton step. Once the level
    is bracketed, the steps interpolate.
    """
    level, covered = bootstrap.level, covers(coverage, bootstrap.level)
    # The excess coverage that will do: the slides' 1 / B each way, on one side.
    tolerance = min(2 / bootstrap.n_boot, (1 - level) / 2)
    if covered[-1] and coverage[-1] < level + tolerance:
        return None
    aim = _log_square_quantile(level + tolerance / 2)
    rises = [_log_square_quantile(each) - aim for each in coverage]
    if not covered.any():
        fall = np.clip(-rises[-1], _NARROWEST_BRACKET, _LONGEST_FALL)
        return logs[-1] - fall if logs[-1] > floor else None
    if covered.all():
        rise = np.clip(rises[-1], _NARROWEST_BRACKET, _LONGEST_RISE)
        return min(logs[-1] + rise, ceiling) if logs[-1] < ceiling else None
    low = np.where(covered, logs, -np.inf).argmax()
    high = np.where(covered, np.inf, logs).argmin()
    if logs[high] - logs[low] < _NARROWEST_BRACKET + _ROUNDING:
        return None
    share = rises[low] / max(rises[low] - rises[high], _ROUNDING)
    return logs[low] + np.clip(share, 0.25, 0.75) * (logs[high] - logs[low])


def _log_square_quantile(coverage: float) -> float:
    """Return log z^2, where a standard normal is within z with chance `coverage`."""
    inside = min(max(coverage, 1e-3), 1 - 1e-4)
    return 2 * math.log(NormalDist().inv_cdf((1 + inside) / 2))


def _pilot(
    sampler: Sampler, start: Start, bootstrap: Bootstrap, seed: Seed, log_rate: float
) -> _Pilot:
    coordinates, partitions = sampler.coordinates, sampler.partitions
    chain = Chain(sampler, start, math.exp(log_rate), make_rng(seed), bootstrap.thin)
    chain.burn(2 * bootstrap.burn)
    if isinstance(bootstrap.target, DrawFunction):
        draw = coordinates.in_users_units(chain.sample(1))
        bootstrap.target.check_invariant(draw, chain.labels()[None], partitions.n_known)
    before = chain.labels()
    draws = chain.sample(2 * bootstrap.n_boot)
    after = chain.labels()
    moved = match_groups(after, before, partitions.max_groups)[after] != before
    gaps = coordinates.points(draws.effects - draws.average_effects()[:, None])
    between = ((gaps**2).sum(axis=2) * draws.sizes).sum(axis=1).mean()
    return _Pilot(draws, float(between), bool(moved.mean() <= _CERTAIN_SHARE))
