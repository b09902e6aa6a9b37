"""Fit a result's model again on resamples of whole units.

These are module functions, bound with `partial`, so that workers can unpickle them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, check_count, warn
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.describe import listed
from grouppanel.base.estimates import Estimates
from grouppanel.base.options import Errors, Run
from grouppanel.base.user_functions import as_series
from grouppanel.inference.bootstrap import Draws, resample_units
from grouppanel.inference.covariance import draws_covariance

# A function of a resample's results, and of the units that it drew.
Statistic = Callable[[Any, IntArray], FloatArray]


def _refit(
    results: Any,
    units: IntArray,
    rng: np.random.Generator,
    errors: Errors,
    strict: bool,
) -> Any:
    """Fit a resample in the same way; if `strict`, only one that has full rank."""
    model = results.model._resample(units)
    if strict and not model._design.is_identified():
        raise PanelDataError("A column or the outcome does not vary in it.")
    options = replace(results._resample_options(units), errors=errors)
    return model._estimate(options, Run(rng))


def _user_statistic(
    results: Any,
    statistic: Callable[[Any], Any] | None,
    labels: pd.Index,
    units: IntArray,
    rng: np.random.Generator,
) -> FloatArray:
    errors = results._errors
    if errors.cov_type == "bootstrap":  # one bootstrap is not nested in another
        errors = Errors("cluster", convention=errors.convention)
    refit = _refit(results, units, rng, errors, strict=True)
    values = as_series(statistic(refit) if statistic else refit.params)
    if not values.index.equals(labels):
        raise PanelDataError("Its statistic has other labels than the fit's.")
    if not np.isfinite(values).all():
        raise PanelDataError("An estimate is not finite.")
    return values.to_numpy()


def bootstrap(
    results: Any, statistic: Callable[[Any], Any] | None, n_boot: int, run: Run
) -> Estimates:
    """Do the work of `Results.bootstrap`."""
    observed = as_series(statistic(results) if statistic else results.params)
    if observed.empty:
        raise PanelDataError("There is no coefficient to bootstrap: give statistic=.")
    draws = resample_units(
        partial(_user_statistic, results, statistic, observed.index),
        results._design.n_units,
        check_count("n_boot", n_boot, minimum=2),
        **vars(run),
    )
    note = f"{len(draws):,} resamples of whole units; percentile intervals."
    cov = draws_covariance(draws)
    return Estimates(observed, cov, "Bootstrap", draws=draws, notes=[note])


def _draw(
    results: Any, statistic: Statistic, units: IntArray, rng: np.random.Generator
) -> FloatArray:
    strict = not results._marks_unidentified
    values = statistic(_refit(results, units, rng, results._errors, strict), units)
    return np.where(np.isfinite(values), values, np.nan)


def statistic_draws(results: Any, statistic: Statistic, run: Run) -> FloatArray:
    """Return a statistic on each of the resamples of ``cov_type="bootstrap"``."""
    return resample_units(
        partial(_draw, results, statistic),
        results._design.n_units,
        results._errors.n_boot,
        **vars(replace(run, seed=results._errors.seed)),
    )


def coefficient_draws(results: Any, run: Run) -> Draws:
    """Return the draws of the coefficients, and warn of any that some lack."""
    values = statistic_draws(results, results._draw, run)
    sizes = len(results._coefficients()), len(results._further_names())
    draws = Draws(*np.split(values, np.cumsum(sizes), axis=1))
    has_gaps = np.isnan(draws.coefficients[:, results._shown]).any(axis=0)
    if len(names := results.params.index[has_gaps & np.isfinite(results.params)]):
        warn(
            f"Some resamples cannot estimate {listed(names)}; those standard errors "
            "use the others."
        )
    return draws
