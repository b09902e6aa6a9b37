"""Fit a result's model again on resamples of whole units, or of whole clusters.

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
from grouppanel.base.estimates import BootstrapEstimates, Estimates
from grouppanel.base.options import Errors, Run
from grouppanel.base.user_functions import as_series
from grouppanel.inference.bootstrap import Draws, Estimator, resample_units
from grouppanel.inference.clusters import Clusters
from grouppanel.panel.design import Design

# A function of a resample's results, and of the units that it drew.
Statistic = Callable[[Any, IntArray], FloatArray]
# A resample's values from the statistics of the units that it drew. It returns None
# where only the rows can decide, as when a coefficient may not be identified.
Shortcut = Callable[[IntArray, np.random.Generator], FloatArray | None]


def _by_shortcut(
    shortcut: Shortcut, from_rows: Estimator, units: IntArray, rng: np.random.Generator
) -> FloatArray:
    values = shortcut(units, rng)
    return from_rows(units, rng) if values is None else values


def _quickest(shortcut: Shortcut | None, from_rows: Estimator) -> Estimator:
    if shortcut is None:
        return from_rows
    return partial(_by_shortcut, shortcut, from_rows)


def _check_resample(model: Any, whole: Any) -> None:
    """Refuse a resample that cannot estimate all that the `whole` panel can."""
    if not model._design.identifies_all_of(whole._design):
        raise PanelDataError("A column or the outcome does not vary in it.")
    if whole._separation is None and (found := model._separation) is not None:
        raise PanelDataError(f"Separation makes {listed(found.names)} infinite in it.")


def _refit(
    results: Any, model: Any, units: IntArray, rng: np.random.Generator, errors: Errors
) -> Any:
    """Fit the `model` of a resample in the same way."""
    options = replace(results._resample_options(units), errors=errors)
    return model._estimate(options, Run(rng))


def _by_label(values: pd.Series, labels: pd.Index, are_of_units: bool) -> pd.Series:
    """Line a resample's values up with the fit's. A unit may be absent, or repeat."""
    if values.index.equals(labels):
        return values
    if not (are_of_units and values.index.isin(labels).all()):
        raise PanelDataError("Its statistic has other labels than the fit's.")
    return values[~values.index.duplicated()].reindex(labels)


def _user_statistic(
    results: Any,
    statistic: Callable[[Any], Any] | None,
    labels: pd.Index,
    are_of_units: bool,
    units: IntArray,
    rng: np.random.Generator,
) -> FloatArray:
    errors, whole = results._errors, results.model
    if errors.cov_type == "bootstrap":  # one bootstrap is not nested in another
        errors = Errors("cluster", convention=errors.convention)
    model = whole._resample(units)
    _check_resample(model, whole)
    if statistic is None:
        values = as_series(_refit(results, model, units, rng, errors).params)
        is_usable = np.isfinite(values).all()
    else:
        model = model._as_resample_of(whole, units)
        values = as_series(statistic(_refit(results, model, units, rng, errors)))
        is_usable = are_of_units or not np.isinf(values).any()
    if not is_usable:
        raise PanelDataError("An estimate is not finite.")
    return _by_label(values, labels, are_of_units).to_numpy()


def _are_of_units(labels: pd.Index, design: Design) -> bool:
    """Say whether labels are the units, or their rows."""
    if not labels.is_unique:
        return False
    is_named = design.units.name is not None and design.units.name in labels.names
    if is_named or labels.equals(design.units):
        return True
    return not design.is_condensed and labels.equals(design.row_series(design.y).index)


def bootstrap(
    results: Any, statistic: Callable[[Any], Any] | None, n_boot: int, run: Run
) -> Estimates:
    """Do the work of `Results.bootstrap`."""
    given = statistic(results) if statistic else results.params
    observed = as_series(given)
    if observed.empty:
        raise PanelDataError("There is no coefficient to bootstrap: give statistic=.")
    is_labelled = isinstance(given, pd.Series | pd.DataFrame)
    are_of_units = is_labelled and _are_of_units(observed.index, results._design)
    draws = resample_units(
        _quickest(
            results._params_shortcut() if statistic is None else None,
            partial(_user_statistic, results, statistic, observed.index, are_of_units),
        ),
        Clusters.of(results._design),
        check_count("n_boot", n_boot, minimum=2),
        **vars(run),
    )
    draws[~np.isfinite(draws)] = np.nan
    drawn = "clusters" if results._design.clusters else "units"
    notes = [f"{len(draws):,} resamples of whole {drawn}; percentile intervals."]
    n_missing = np.isnan(draws[:, observed.notna()]).sum(axis=0).max(initial=0)
    if n_missing and are_of_units:
        notes.append(
            "A unit's values use the resamples that drew it. Its own rows are the same "
            "in each, so the errors are those of what the units share."
        )
    elif n_missing:
        warn(
            f"The statistic is missing in up to {n_missing} of {len(draws)} resamples, "
            "as it is for a unit that was not drawn. Its errors use the others."
        )
    return BootstrapEstimates(observed, draws, notes)


def _draw(
    results: Any, statistic: Statistic, units: IntArray, rng: np.random.Generator
) -> FloatArray:
    model = results.model._resample(units)
    if not results._marks_unidentified:
        _check_resample(model, results.model)
    values = statistic(_refit(results, model, units, rng, results._errors), units)
    return np.where(np.isfinite(values), values, np.nan)


def statistic_draws(
    results: Any, statistic: Statistic, run: Run, shortcut: Shortcut | None = None
) -> FloatArray:
    """Return a statistic on each of the resamples of ``cov_type="bootstrap"``."""
    return resample_units(
        _quickest(shortcut, partial(_draw, results, statistic)),
        Clusters.of(results._design),
        results._errors.n_boot,
        **vars(replace(run, seed=results._errors.seed)),
    )


def coefficient_draws(results: Any, run: Run) -> Draws:
    """Return the draws of the coefficients, and warn of any that some lack."""
    values = statistic_draws(results, results._draw, run, results._draw_shortcut())
    sizes = len(results._coefficients()), len(results._further_names())
    draws = Draws(*np.split(values, np.cumsum(sizes), axis=1))
    has_gaps = np.isnan(draws.coefficients[:, results._shown]).any(axis=0)
    if len(names := results.params.index[has_gaps & np.isfinite(results.params)]):
        warn(
            f"Some resamples cannot estimate {listed(names)}; those standard errors "
            "use the others."
        )
    return draws
