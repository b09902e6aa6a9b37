"""Build a design from a formula and a frame."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, warn
from grouppanel._parallel import single_threaded_blas
from grouppanel._typing import BoolArray, FloatArray
from grouppanel.panel import rank, spellings, weighting
from grouppanel.panel.design import Design, Sample, needs_rows, take_columns
from grouppanel.panel.dynamics import written_as_lags
from grouppanel.panel.factors import Categories
from grouppanel.panel.frames import Frame, take
from grouppanel.panel.labels import factorize, factorize_units
from grouppanel.panel.misreadings import check_reading
from grouppanel.panel.plan import Plan, combinations, one_column
from grouppanel.panel.reading import Reading
from grouppanel.panel.source import (
    CLUSTER,
    INSTRUMENTS,
    TRIALS,
    WEIGHTS,
    Request,
    Source,
)
from grouppanel.panel.within import run_starts

VECTORS = ("time", "offset", "exposure", "weights", "unit_weights", "trials")


def build_design(
    formula: str, data: Any, *, scope: Mapping[str, Any] | None = None, **options: Any
) -> Design:
    """Return the design of `formula` on `data`.

    `options` are the fields of `Request`; those that name one column may also be
    vectors. Names that are not columns are looked up in `scope`.
    """
    frame, scope = Frame(data), dict(scope or {})
    for option in VECTORS:
        value = options.get(option)
        if value is not None and not isinstance(value, str):
            name = f"_{option}" if option in frame else option
            scope[name] = frame.aligned(value, f"{option}=").set_axis(frame.index)
            options[option] = name
    for option in ("columns", "ids"):
        options[option] = tuple(options.get(option, ()))
    if options.get("absorb") is not None:
        options["absorb"] = as_terms("absorb", options["absorb"], "region:year + firm")
    return _design_of(Request(formula, **options), frame, scope, trusted=True)


def as_terms(option: str, given: Any, example: str) -> str:
    """Return the right-hand side of a formula, from one or from a list of columns."""
    if isinstance(given, str):
        return given
    names = list(given) if isinstance(given, list | tuple) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise PanelDataError(
            f"{option}= must be terms such as {example!r}, or a list of columns."
        )
    return " + ".join(n if "(" in n or ":" in n else f"`{n}`" for n in names)


def instrument_matrices(instruments: Any) -> dict[str, str]:
    """Return what a design must read for the option."""
    if instruments is None:
        return {}
    return {INSTRUMENTS: as_terms("instruments", instruments, "z1 + lag(z2)")}


def with_clusters(design: Design, columns: Sequence[pd.Series]) -> tuple[Design, bool]:
    """Return the design with clusters, given as named columns of the user's rows.

    Also say whether some rows lack one. The design is then built afresh without them.
    """
    source = design.source
    assert source is not None
    given = {str(column.name): column for column in columns}
    if design.is_condensed:  # the columns are then on its own rows
        if any(column.hasnans for column in columns):
            raise needs_rows(
                "Dropping the rows that lack a cluster", "Drop them first."
            )
        return _with_cluster_codes(design, given), False
    names = dict.fromkeys([*source.request.cluster, *given])
    request = replace(source.request, cluster=tuple(names))
    source = replace(source, request=request, data=source.data.assign(**given))
    used = {name: take(column, design.sample.rows) for name, column in given.items()}
    is_refused = request.missing == "raise" and any(c.hasnans for c in columns)
    is_fresh = is_refused or any(column.hasnans for column in used.values())
    if is_fresh:
        frame = Frame(source.data)
        fresh = _design_of(request, frame, source.borrowed, source.trusted)
        assert fresh.source is not None
        sample = replace(fresh.sample, index=design.sample.index)
        source = replace(fresh.source, frame=source.frame)
        design = replace(fresh, sample=sample)
        used = {name: take(given[name], sample.rows) for name in given}
    return replace(_with_cluster_codes(design, used), source=source), is_fresh


def _with_cluster_codes(design: Design, columns: Mapping[str, pd.Series]) -> Design:
    extra = {k: v for k, v in design.extra.items() if not k.startswith(CLUSTER)}
    extra |= {CLUSTER + name: factorize_units(columns[name])[0] for name in columns}
    return replace(design, extra=extra)


def design_on_rows(source: Source, kept: BoolArray) -> Design:
    """Return the design of some rows of the data, as if there had been no others."""
    frame = Frame(source.data[kept])
    return _design_of(source.request, frame, source.borrowed, source.trusted)


def _design_of(
    request: Request, frame: Frame, scope: Mapping[str, Any], trusted: bool
) -> Design:
    reading = _read(request, frame, scope, trusted)
    _warn_if_units_are_lost(reading)
    source = Source(
        replace(reading.request, time=reading.time_name),
        _columns_read(reading),
        reading.namespace.borrowed,
        frame,
        trusted=trusted,
    )
    return check_design(replace(assemble(reading), source=source))


def _read(
    request: Request, frame: Frame, scope: Mapping[str, Any], trusted: bool
) -> Reading:
    with advising_on_names(request, frame):
        reading = Reading(request, frame, scope, trusted=trusted)
    check_reading(reading)
    return reading


@contextmanager
def advising_on_names(request: Request, frame: Frame) -> Iterator[None]:
    """Add to an error that a column's name may need backticks."""
    try:
        yield
    except PanelDataError as error:
        if advice := spellings.for_unquoted(str(request.formula), frame.columns):
            raise PanelDataError(f"{error}{advice}") from None
        raise


def _warn_if_units_are_lost(reading: Reading) -> None:
    layout = reading.layout
    if reading.missing and reading.rows is not None:
        n_lost = len(layout.units) - len(run_starts(layout.unit[reading.rows])[1:])
        warn_of_lost_units(n_lost, layout.units)


def warn_of_lost_units(n_lost: int, units: pd.Index) -> None:
    """Warn if some units have lost all their rows to missing values."""
    if n_lost:
        warn(
            f"{n_lost:,} unit(s) of {units.name!r} have no complete row, and are "
            "dropped."
        )


def _columns_read(reading: Reading) -> dict[str, pd.Series]:
    """Return the columns that were read, in the frame's order, which "." follows."""
    read, frame = reading.namespace.read, reading.namespace.frame
    names = dict.fromkeys([*(name for name in frame.columns if name in read), *read])
    return {name: read[name] for name in names}


def assemble(reading: Reading) -> Design:
    """Return the design of a reading's rows, with any collinear columns."""
    plan, values, n_rows = Plan(reading), reading.values, reading.n_rows
    y, outcome_one = _outcome(reading)
    X = plan.fill(plan.x, values, plan.period, n_rows)
    x_names = tuple(column.name for column in plan.x)
    z_names = tuple(column.name for column in plan.z)
    plain = all(c.scale == 1 for c in (*plan.x, *plan.z))
    if plain and set(z_names) <= set(x_names):
        Z = take_columns(X, [x_names.index(name) for name in z_names])
    else:
        Z = plan.fill(plan.z, values, plan.period, n_rows)

    extra: dict[str, np.ndarray] = {}
    extra_names = {}
    for key, columns in plan.matrices.items():
        extra[key] = plan.fill(columns, values, plan.period, n_rows)
        extra_names[key] = pd.Index([column.name for column in columns])
    for key in (*reading.request.columns, *reading.request.ids):
        value = values[key]
        if isinstance(value, Categories):
            extra[key], extra_names[key] = value.codes, value.levels.rename(key)
        else:
            extra[key] = value.values

    extra |= plan.multipliers(values)
    if TRIALS in extra:
        y = weighting.shares_of_trials(y, extra[TRIALS], reading.formula.outcome.text)
    for key, texts in plan.absorbed.items():
        extra[key], extra_names[key] = _levels(reading, texts)
    for text in reading.request.cluster:
        extra[CLUSTER + text] = reading.labels[text].codes

    layout = reading.layout
    unit = reading.kept_units
    starts = run_starts(unit) if n_rows else np.zeros(1, dtype=np.intp)
    units = layout.units[unit[starts[:-1]]]
    lost_units = len(layout.units) - len(units)
    index = reading.namespace.frame.index
    y_name, factors = reading.formula.outcome.text, reading.expressions
    return Design(
        y=y,
        X=X,
        Z=Z,
        y_name=y_name,
        x_names=x_names,
        z_names=z_names,
        outside_names=x_names[: len(x_names) - plan.n_absorbed],
        blocks=tuple(block for block in plan.blocks if block),
        starts=starts,
        units=units,
        sample=Sample(
            index,
            reading.rows,
            reading.missing,
            lost_units,
            outcome_one=outcome_one,
            dropped=reading.dropped,
        ),
        period=plan.period,
        periods=plan.periods,
        ticks=plan.ticks,
        varying_periods=reading.varying_periods,
        entity_effects=reading.formula.entity_effects,
        n_absorbed=plan.n_absorbed,
        offset=plan.offset(values),
        extra=extra,
        extra_names=extra_names,
        lagged=written_as_lags(factors[y_name], [*plan.x, *plan.z], factors),
        weight_scale=plan.scales.get(WEIGHTS, 1.0),
    )


def _levels(reading: Reading, texts: list[str]) -> tuple[np.ndarray, pd.Index]:
    """Return the codes of an absorbed term, and the `combinations` behind them."""
    factors = [reading.labels[text] for text in texts]
    for text, factor in zip(texts, factors, strict=True):
        if factor.levels.dtype.kind == "f" and not text.startswith("C("):
            raise PanelDataError(
                f"absorb= takes labels, but {text} holds fractions, such as "
                f"{factor.levels[factor.levels % 1 > 0][0]:g}. Put a slope in the "
                f"formula; if each value is a level, write C({text})."
            )
    if len(factors) == 1:
        return factors[0].codes, pd.RangeIndex(len(factors[0].levels))
    return factorize(pd.Series(combinations(factors), copy=False))


def _outcome(reading: Reading) -> tuple[FloatArray, str | None]:
    """Return the outcome as numbers, and the label that is 1 if it was not numbers."""
    text = reading.formula.outcome.text
    value = reading.values[text]
    if not isinstance(value, Categories):
        held = reading.namespace.read.get(text)
        is_bool = held is not None and held.dtype.kind == "b"
        y = one_column(value, f"The outcome {text}").copy()
        return y, "True" if is_bool else None
    if len(value.levels) > 2:
        if value.levels.dtype.kind in "iuf":
            return value.levels.to_numpy(np.float64)[value.codes], None
        raise PanelDataError(
            f"The outcome {text} has {len(value.levels):,} categories, such as "
            f"{list(value.levels[:3])}. It must be numbers, or have two values."
        )
    return value.codes.astype(np.float64), str(value.levels[-1])


def check_design(design: Design, why: str = "the other columns") -> Design:
    """Refuse a constant outcome, and drop collinear columns."""
    y, starts = design.y, design.starts if design.entity_effects else None
    if y.min() == y.max():
        raise PanelDataError(
            f"The outcome {design.y_name} is constant in the {design.nobs:,} row(s) "
            f"used (always {design.sample.outcome_one or y[0]}), so there is nothing "
            "to explain. Check the sample."
        )
    if starts is not None and not rank.Span([y], starts).independent([0]):
        raise PanelDataError(
            f"The outcome {design.y_name} is constant within units, so EntityEffects "
            "explain all of it. Leave them out."
        )
    p = len(design.x_names)
    only_z = [j for j, name in enumerate(design.z_names) if name not in design.x_names]
    with single_threaded_blas:
        span = rank.Span([*design.X.T, *(design.Z[:, j] for j in only_z)], starts)
    x = sorted(span.independent(design.x_priority()))
    place = [
        p + only_z.index(j) if j in only_z else design.x_names.index(name)
        for j, name in enumerate(design.z_names)
    ]
    # Blocks are tested apart: (1 | id) + (0 + C(a) | id) is a model in lme4.
    kept = {
        k
        for block in design.blocks
        for k in span.independent([place[j] for j in block])
    }
    z = [j for j, k in enumerate(place) if k in kept]
    why += " and the unit effects" if starts is not None else ""
    return design.drop_collinear(x, z, why)
