"""The likelihood-ratio test of one group fewer (McLachlan, 1987).

With too many groups the parameters are not identified, so the statistic is not
chi-squared. Its distribution is found by drawing panels from the smaller fit, and
searching each for both maxima as the data were searched.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from grouppanel._errors import PanelDataError, silenced, warn
from grouppanel._parallel import make_rng, run_tasks
from grouppanel._typing import FloatArray, Progress, Seed
from grouppanel.grouping.likelihood import GroupLikelihood
from grouppanel.grouping.membership import Terms
from grouppanel.grouping.mixture.search import Candidate, Effort, Search
from grouppanel.grouping.mixture.simulate import Simulator, check_can_simulate
from grouppanel.panel.design import Design

Maker = Callable[[Design], GroupLikelihood]


def _both_fits(
    likelihood: GroupLikelihood, terms: Terms, n_groups: int, effort: Effort, seed: Seed
) -> tuple[Candidate, Candidate]:
    search = Search(likelihood, terms, n_groups, effort, seed=seed)
    smaller = search.fit(n_groups - 1)
    return smaller, search.fit(n_groups, smaller.solution)


def _statistic(smaller: float, larger: float) -> float:
    return max(2 * (larger - smaller), 0.0)


def _draw(
    make: Maker,
    simulator: Simulator,
    n_groups: int,
    effort: Effort,
    _task: int,
    rng: np.random.Generator,
) -> float:
    """Return the statistic of one simulated panel: NaN if it cannot be fitted."""
    design, terms = simulator.draw(rng), simulator.objective.terms
    try:
        with silenced():
            fits = _both_fits(make(design), terms, n_groups, effort, rng)
    except (PanelDataError, np.linalg.LinAlgError):
        return np.nan
    return _statistic(*(fit.llf for fit in fits))


def test_one_fewer(
    make: Maker,
    design: Design,
    terms: Terms,
    n_groups: int,
    effort: Effort,
    *,
    llf: float,
    n_boot: int,
    seed: Seed,
    n_jobs: int,
    progress: Progress,
) -> tuple[float, FloatArray]:
    """Return the statistic and its draws; `llf` is a value that `n_groups` reach."""
    likelihood, rng = make(design), make_rng(seed)
    lag_rows = check_can_simulate(design, likelihood.family)
    smaller, larger = _both_fits(likelihood, terms, n_groups, effort, rng)
    simulator = Simulator(design, smaller.objective, smaller.solution.working, lag_rows)
    draws = np.array(
        run_tasks(
            partial(_draw, make, simulator, n_groups, effort),
            range(n_boot),
            seed=rng,
            n_jobs=n_jobs,
            progress=progress,
            label="Simulated panels",
        )
    )
    if n_failed := int(np.isnan(draws).sum()):
        message = f"{n_failed} of {n_boot} simulated panels could not be fitted"
        if n_failed > n_boot / 2:
            raise PanelDataError(f"{message}. Try fewer groups.")
        warn(f"{message}, and are left out.")
    return _statistic(smaller.llf, max(larger.llf, llf)), draws[~np.isnan(draws)]
