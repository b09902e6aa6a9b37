"""Classify any units, and predict new ones from what is known of them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import silenced, warn
from grouppanel._typing import FloatArray, IntArray
from grouppanel.grouping import membership
from grouppanel.panel import mundlak
from grouppanel.panel.design import Design
from grouppanel.panel.encoder import Encoder
from grouppanel.panel.frames import Frame
from grouppanel.panel.newcomers import Newcomers
from grouppanel.panel.rows import Rows
from grouppanel.panel.source import MEMBERSHIP


def classify(results: Any, data: Any) -> pd.DataFrame:
    """Do the work of `GroupedResults.classify`."""
    model, frame = results.model, Frame(data)
    encoder: Encoder = model._outcome_encoder
    if (name := encoder.reading.unit_name) not in frame:
        raise frame.unknown(name)
    panel = Newcomers.of(encoder, frame)
    unit, labels = panel.layout.unit, panel.layout.units
    values = np.tile(results._average_shares(), (len(labels), 1))
    has_terms = membership.is_given(model._design)
    if has_terms:
        terms = _terms(model, frame)
        rows = np.flatnonzero((unit >= 0) & ~np.isnan(terms).any(axis=1))
        rows = rows[np.argsort(unit[rows], kind="stable")]
        names = model._design.extra_names[MEMBERSHIP]
        membership.refuse_changes(names, terms[rows], unit[rows])
        values[:] = np.nan
        values[unit[rows]] = results._shares_of(terms[rows])
    if (not has_terms or _has_outcome(encoder, frame)) and len(
        rows := panel.observed()
    ):
        design, units = panel.design(rows)
        values[units] = results._probabilities_of(model._with_new_units(design))
    return pd.DataFrame(values, labels, results._group_index)


def _has_outcome(encoder: Encoder, frame: Frame) -> bool:
    outcome = encoder.reading.expressions[encoder.design.y_name]
    return all(name in frame for name in outcome.columns)


def _terms(model: Any, frame: Frame) -> FloatArray:
    """Return each row's membership terms, with NaN where it lacks one."""
    with silenced():  # a new unit's unit_mean is meant to be that of its rows
        rows, positions = model._membership_encoder.encode(frame)
    terms = np.full((len(frame), len(model._design.extra_names[MEMBERSHIP])), np.nan)
    if len(positions):
        terms[positions] = rows.extra[MEMBERSHIP]
    return terms


def predict_newcomers(
    results: Any, frame: Frame, rows: Rows, positions: IntArray, linear: bool
) -> FloatArray:
    """Predict `rows` of new units, which stand at `positions` in the frame.

    A row's groups are weighted by its unit's characteristics, and by the unit's rows
    that are earlier and have an outcome.
    """
    model = results.model
    shares = np.tile(results._average_shares(), (len(positions), 1))
    if len(model._design.extra_names.get(MEMBERSHIP, ())) > 1:
        is_described = _describe(results, frame, positions, shares)
        if not is_described:
            return _mean(results, rows, shares, None, linear)
    values = _mean(results, rows, shares, None, linear)
    if not _has_outcome(model._outcome_encoder, frame):
        return values

    panel = Newcomers.of(model._outcome_encoder, frame)
    observed, unit = panel.observed(among=panel.is_new), panel.layout.unit
    keys = unit * (panel.times.max() + 2) + panel.times
    first = np.searchsorted(unit[observed], unit)
    n_earlier = np.searchsorted(keys[observed], keys) - first
    n_earlier[(unit < 0) | (panel.times < 0)] = 0
    for count in np.unique(n_earlier[positions][n_earlier[positions] > 0]):
        chosen = np.flatnonzero(n_earlier[positions] == count)
        firsts, owner = np.unique(first[positions[chosen]], return_inverse=True)
        history = panel.design(observed[(firsts[:, None] + np.arange(count)).ravel()])[
            0
        ]
        history = model._with_new_units(history)
        some = mundlak.with_terms_of(replace(rows.take(chosen), unit=owner), history)
        probabilities = results._probabilities_of(history)[owner]
        values[chosen] = _mean(results, some, probabilities, history, linear)
    return values


def _describe(
    results: Any, frame: Frame, positions: IntArray, shares: FloatArray
) -> bool:
    """Fill in the `shares` that characteristics give; say if the frame has any."""
    encoder: Encoder = results.model._membership_encoder
    absent = [name for name in encoder.columns if name not in frame]
    is_known: Any = np.zeros(len(positions), dtype=bool)
    if not absent:
        terms = _terms(results.model, frame)[positions]
        is_known = ~np.isnan(terms).any(axis=1)
        shares[is_known] = results._shares_of(terms[is_known])
    if not is_known.all():
        what = ", ".join(absent) or "a value of a membership term"
        warn(
            f"{np.sum(~is_known):,} row(s) of new units lack {what}, so they get the "
            "groups' average shares."
        )
    return not absent


def _mean(
    results: Any,
    rows: Rows,
    probabilities: FloatArray,
    history: Design | None,
    linear: bool,
) -> FloatArray:
    """Average over the groups; ``rows.unit`` are those of `history`, if it is given."""
    design: Design = results._design
    by_group = results._predict_by_group(rows, history, linear)
    if design.entity_effects and history is None:
        by_group += results._entity_effects[-1]
    elif design.entity_effects and history is not None:
        fitted = results._predict_by_group(Rows.of(history), history, True)
        by_group += history.unit_means(history.y[:, None] - fitted)[rows.unit]
    return np.where(probabilities > 0, probabilities * by_group, 0.0).sum(axis=1)
