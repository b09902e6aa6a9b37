"""Let the units' intercepts depend on their regressors (Mundlak, 1978).

X gains a column for each regressor's mean over the unit's rows, period dummies
included, as an unbalanced panel needs (Wooldridge, 2019). A lagged outcome gives its
first value in place of its mean (Wooldridge, 2005). These `unit_terms` are centred over
the units, so an intercept stays the average one, and a new unit has zeros.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from grouppanel._typing import BoolArray, FloatArray
from grouppanel.numerics.elimination import independent_vectors
from grouppanel.panel.design import Design
from grouppanel.panel.dynamics import lagged_outcomes
from grouppanel.panel.rank import Span
from grouppanel.panel.rows import Rows
from grouppanel.panel.source import FIRST_VALUES
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.weighting import weighted
from grouppanel.panel.within import varies_within

FIRST, _MEAN = "[first ", "[mean "  # how their names begin
_TOLERANCE = 1e-6  # of a regressor's spread, as in `rank`


def with_unit_terms(design: Design) -> Design:
    """Return the design with the terms that its own columns do not already span."""
    names, values = _candidates(design)
    if not names:
        return design
    columns = np.repeat(values.T, design.counts, axis=1)
    known = [np.ones(design.n_rows), *design.Z.T, *design.X.T]
    period = design.period if design.varying_periods else None
    span = Span([*known, *columns], period=period)
    independent = np.array(span.independent(range(len(known) + len(names))))
    kept = independent[independent >= len(known)] - len(known)
    added, at = tuple(names[j] for j in kept), len(design.x_names) - design.n_absorbed
    return replace(
        design,
        X=np.vstack([design.X.T[:at], columns[kept], design.X.T[at:]]).T,
        x_names=design.x_names[:at] + added + design.x_names[at:],
        unit_terms=added,
    )


def unit_summaries(design: Design, lagged: Sequence[str] | None = None) -> FloatArray:
    """Return each unit's means of ``[X Z]``, or first values for a lagged outcome."""
    lagged = lagged_outcomes(design) if lagged is None else lagged
    names = design.x_names + design.z_names
    is_lagged = np.isin(names, lagged)
    first = np.hstack([design.X[design.starts[:-1]], design.Z[design.starts[:-1]]])
    if FIRST_VALUES in design.extra:
        held = design.extra_names[FIRST_VALUES].get_indexer(names)
        first = design.extra[FIRST_VALUES][design.starts[:-1]][:, held]
    means = np.hstack([design.unit_means(design.X), design.unit_means(design.Z)])
    return np.where(is_lagged, first, means)


def _candidates(design: Design) -> tuple[list[str], FloatArray]:
    """Return the names and the centred (N, m) values of the terms that differ."""
    names, columns = design.x_names + design.z_names, [*design.X.T, *design.Z.T]
    wanted = [
        j
        for j, name in enumerate(names)
        if varies_within(columns[j], design.starts)
        and f"unit_mean({name})" not in design.x_names
    ]
    values = unit_summaries(design)
    values -= np.average(values, axis=0, weights=design.unit_weights)
    spreads = np.array([column.std() for column in columns])
    floors = _TOLERANCE * np.sqrt(design.n_units) * spreads
    kept, lagged = independent_vectors(values, floors, wanted), lagged_outcomes(design)
    kinds = [FIRST if name in lagged else _MEAN for name in names]
    return [f"{kinds[j]}{names[j]}]" for j in kept], values[:, kept]


def is_unit_term(design: Design) -> BoolArray:
    """Mark those columns of X."""
    return np.array([name in design.unit_terms for name in design.x_names], dtype=bool)


def without_unit_terms(design: Design) -> Design:
    """Undo `with_unit_terms`."""
    if not design.unit_terms:
        return design
    own = np.flatnonzero(~is_unit_term(design)).tolist()
    return design.select(own, range(len(design.z_names)))


def unit_values(design: Design) -> FloatArray:
    """Return each unit's (N, m) terms."""
    return design.X[np.ix_(design.starts[:-1], is_unit_term(design))]


def with_own_terms(design: Design, fitted: Design) -> Design:
    """Return other units' design with their terms, centred as those of `fitted` are."""
    if not fitted.unit_terms:
        return design
    X, names = design.X.copy("F"), fitted.x_names + fitted.z_names
    lagged = lagged_outcomes(fitted)
    centres = np.average(unit_summaries(fitted, lagged), 0, fitted.unit_weights)
    values = unit_summaries(design, lagged) - centres
    for term in fitted.unit_terms:
        regressor = term.removeprefix(FIRST).removeprefix(_MEAN)[:-1]
        X[:, names.index(term)] = values[design.unit, names.index(regressor)]
    return replace(design, X=X)


def with_terms_of(rows: Rows, design: Design) -> Rows:
    """Return rows with the terms that their units have in `design`."""
    X = rows.X.copy()
    X[:, is_unit_term(design)] = unit_values(design)[rows.unit]
    return replace(rows, X=X)


def shifts(design: Design, common: FloatArray) -> FloatArray:
    """Return the part of each unit's intercept that its terms explain."""
    return unit_values(design) @ common[np.flatnonzero(is_unit_term(design))]


def effect_shifts(
    design: Design, names: Sequence[str], common: FloatArray
) -> FloatArray:
    """Return those parts of the (N, k) named effects: the intercept, or a path."""
    moved = (INTERCEPT,) if INTERCEPT in names else design.period_names
    return np.outer(shifts(design, common), np.isin(names, moved))


def without_coefficients(design: Design, common: np.ndarray) -> np.ndarray:
    """Return the common parameters, or their names, less those of the unit terms."""
    return np.delete(common, np.flatnonzero(is_unit_term(design)), axis=-1)


def centring_influence(design: Design, common: FloatArray) -> FloatArray:
    """Return each unit's influence on the average intercept through the centres."""
    size = design.total(1.0, of_rows=False)
    return weighted(shifts(design, common), design.unit_weights) / size
