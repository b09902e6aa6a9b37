"""Compare fits of any class by how well they forecast each unit's last periods."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, check_count, silenced, warn
from grouppanel._parallel import single_threaded_blas
from grouppanel._typing import BoolArray, FloatArray, IntArray, Progress, Seed
from grouppanel.base.model import GroupedModel
from grouppanel.base.options import Run
from grouppanel.base.results import Results
from grouppanel.panel.build import design_on_rows
from grouppanel.panel.design import Design
from grouppanel.panel.encoder import Encoder
from grouppanel.panel.frames import Frame
from grouppanel.panel.newcomers import outcomes
from grouppanel.report.compare import fits_and_names


def cross_validate(
    fits: Sequence[Results] | Mapping[str, Results],
    holdout: int = 1,
    *,
    seed: Seed = 0,
    n_jobs: int = -1,
    progress: Progress = "auto",
) -> pd.DataFrame:
    """Fit each model again without the units' last periods, and forecast those.

    The formula's transforms, the groups, their number and any calibration are all found
    again from the earlier rows. Every fit is scored on the same rows. A forecast uses
    its row's own regressors, lagged outcomes among them. A period that no earlier row
    has gets the effects of the last one that some row has, as an AR(1) carries them on.

    Parameters
    ----------
    fits : list or dict of Results
        Of one outcome in one frame. A dict's keys name the rows.
    holdout : int
        The rows to forecast in each unit. A unit with no more than that is only fitted.
    seed : int or Generator
    n_jobs : int
        The number of workers, which does not affect the result.
    progress : {"auto", True, False}

    Returns
    -------
    DataFrame
        A row for each fit. `rmse` is the root mean squared error, and `log_score` the
        mean log of the forecast's density, for which higher is better: NaN under a
        quantile loss or a `Likelihood`. `rmse_se` and `log_score_se` are clustered by
        unit. `rmse_gap_se` and `log_score_gap_se` are the errors of the difference from
        the best fit, which are usually far smaller. `nobs` counts the forecasts.

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> formula = "lwage ~ union + exper + (1 | nr)"
    >>> mixed = gp.MixedCoefREML.from_formula(formula, wages, time="year").fit()
    >>> grouped = gp.GFE.from_formula(formula, wages, time="year").fit()
    >>> scores = gp.cross_validate({"Mixed": mixed, "GFE": grouped})
    >>> scores["rmse"].idxmin()
    'Mixed'
    """
    results, names = fits_and_names(fits, None, "cross_validate")
    holdout = check_count("holdout", holdout)
    run = Run.checked(seed, n_jobs, progress)
    _check_comparable(results, names)
    is_training, held_out, unit = _split(results, holdout)
    forecasts = []
    for name, result in zip(names, results, strict=True):
        try:
            forecasts.append(_forecast(result, is_training, held_out, run))
        except PanelDataError as error:
            raise PanelDataError(
                f"Fit {name} fails without the last {holdout} period(s). {error}"
            ) from error
    errors, scores = np.array(forecasts).transpose(1, 2, 0)
    is_scored = ~np.isnan(errors).any(axis=1)
    if not is_scored.any():
        raise PanelDataError("No held-out row can be forecast. Lower holdout.")
    for name, n_ruled_out in zip(names, np.isneginf(scores).sum(axis=0), strict=True):
        if n_ruled_out:
            warn(
                f"Fit {name} gives {n_ruled_out:,} held-out outcome(s) no chance, as "
                "a group is predicted perfectly, so its log score is -inf."
            )
    table = _table(errors[is_scored] ** 2, scores[is_scored], unit[is_scored])
    return pd.DataFrame(table, pd.Index(names, name="fit"))


def _used_rows(design: Design) -> IntArray:
    rows = design.sample.rows
    return np.arange(design.n_rows) if rows is None else rows


def _check_comparable(results: list[Any], names: list[str]) -> None:
    for name, result in zip(names, results, strict=True):
        if not isinstance(result, Results) or result._design.source is None:
            raise PanelDataError(
                f"Fit {name} is not a fitted model of this package with its data, so "
                "it cannot be fitted again."
            )
        design, first = result._design, results[0]._design
        design.require_rows("cross_validate()")
        is_same = design.sample.index.equals(first.sample.index)
        is_same &= (design.y_name, design.units.name) == (
            first.y_name,
            first.units.name,
        )
        if is_same:
            rows = _used_rows(design), _used_rows(first)
            _, own, other = np.intersect1d(rows[0], rows[1], return_indices=True)
            is_same = np.array_equal(design.y[own], first.y[other])
        if not is_same:
            raise PanelDataError(
                f"Fits {names[0]} and {name} do not have the same outcome and units in "
                "the same frame, so their forecasts cannot be compared."
            )


def _split(results: list[Any], holdout: int) -> tuple[BoolArray, IntArray, IntArray]:
    """Mark the frame's rows to fit; return those to forecast, and their units."""
    timed = [each for each in results if each._design.period is not None]
    if not timed:
        warn("Without time=, a unit's last periods are taken to be its last rows.")
    model = (timed or results)[0].model
    layout, rows = model._encoder.reading.layout, _used_rows(model._design)
    shared = reduce(np.intersect1d, (_used_rows(each._design) for each in results))
    rows = rows[np.isin(rows, shared)]  # by unit, and then by time
    unit = layout.unit[rows]
    counts = np.bincount(unit, minlength=len(layout.units))
    n_later = np.cumsum(counts)[unit] - 1 - np.arange(len(rows))
    held_out = rows[(n_later < holdout) & (counts[unit] > holdout)]
    if not len(held_out):
        raise PanelDataError(
            f"No unit has more than holdout={holdout} rows, so none can be forecast."
        )
    times = np.arange(len(layout.unit)) if layout.period is None else layout.period
    cuts = np.full(len(counts) + 1, times.max() + 1)
    np.minimum.at(cuts, layout.unit[held_out], times[held_out])
    is_training = (times < cuts[layout.unit]) & (times >= 0) & (layout.unit >= 0)
    return is_training, held_out, layout.unit[held_out]


def _forecast(
    results: Any, is_training: BoolArray, held_out: IntArray, run: Run
) -> FloatArray:
    """Return the errors and the log densities of the rows: NaN if one has none."""
    source, options = results._design.source, results._training_options()
    errors = options.errors
    if errors.cov_type == "bootstrap":
        errors = replace(errors, cov_type="cluster", n_boot=None, seed=None)
    with silenced(), single_threaded_blas:
        model = results.model._retrained(design_on_rows(source, is_training))
        if model._design.n_units < results.model._design.n_units and isinstance(
            model, GroupedModel
        ):
            raise PanelDataError("Some units would have no complete row left.")
        refit = model._estimate(replace(options, errors=errors), run)
        encoder = Encoder(refit._design, model._extra_for_likelihood, forecasts=True)
        later = np.flatnonzero(~is_training)
        rows, positions = encoder.encode(Frame(source.data.iloc[later]))
        places = pd.Index(held_out).get_indexer(later[positions])
        chosen = np.flatnonzero((places >= 0) & (rows.unit >= 0))
        found = np.full((2, len(held_out)), np.nan)
        if len(chosen):
            rows = model._with_new_rows(rows.take(chosen))
            y = outcomes(encoder, rows)
            means, log_densities = refit._forecast(rows, y)
            found[:, places[chosen]] = y - means, log_densities
    if not refit.converged:
        warn(f"{results!r} did not converge on the earlier rows.")
    return found


def _table(squares: FloatArray, scores: FloatArray, unit: IntArray) -> dict[str, Any]:
    """Summarise the (rows, fits) squared errors and log scores."""
    _, unit = np.unique(unit, return_inverse=True)
    n_units = unit.max() + 1

    def errors_of_means(values: FloatArray) -> FloatArray:
        gaps = (values - values.mean(axis=0)).T / len(values)
        totals = np.array([np.bincount(unit, each) for each in gaps])
        factor = n_units / (n_units - 1) if n_units > 1 else np.nan
        return np.sqrt(factor * (totals**2).sum(axis=1))

    rmse, log_score = np.sqrt(squares.mean(axis=0)), scores.mean(axis=0)
    best_score = np.nan_to_num(log_score, nan=-np.inf).argmax()
    with np.errstate(invalid="ignore", divide="ignore"):
        roots = squares / (2 * rmse)  # by the delta method
        return {
            "rmse": rmse,
            "rmse_se": errors_of_means(roots),
            "log_score": log_score,
            "log_score_se": errors_of_means(scores),
            "rmse_gap_se": errors_of_means(roots - roots[:, [rmse.argmin()]]),
            "log_score_gap_se": errors_of_means(scores - scores[:, [best_score]]),
            "nobs": len(unit),
        }
