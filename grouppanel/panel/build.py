"""Build a design from a formula and a frame."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, warn
from grouppanel._parallel import single_threaded_blas
from grouppanel._typing import BoolArray, FloatArray
from grouppanel.panel import rank, spellings
from grouppanel.panel.design import Design, Sample, take_columns
from grouppanel.panel.dynamics import written_as_lags
from grouppanel.panel.factors import Categories
from grouppanel.panel.frames import Frame
from grouppanel.panel.misreadings import check_reading
from grouppanel.panel.plan import Plan, one_column
from grouppanel.panel.reading import Reading
from grouppanel.panel.source import Request, Source
from grouppanel.panel.within import run_starts


def build_design(
    formula: str, data: Any, *, scope: Mapping[str, Any] | None = None, **options: Any
) -> Design:
    """Return the design of `formula` on `data`.

    `options` are the fields of `Request`; `time`, `offset` and `exposure` may also be
    vectors. Names that are not columns are looked up in `scope`.
    """
    frame, scope = Frame(data), dict(scope or {})
    for option in ("time", "offset", "exposure"):
        value = options.get(option)
        if value is not None and not isinstance(value, str):
            name = f"_{option}" if option in frame else option
            scope[name] = frame.aligned(value, f"{option}=").set_axis(frame.index)
            options[option] = name
    for option in ("columns", "ids"):
        options[option] = tuple(options.get(option, ()))
    return _design_of(Request(formula, **options), frame, scope, trusted=True)


def design_on_rows(source: Source, kept: BoolArray) -> Design:
    """Return the design of some rows of the data, as if there had been no others."""
    frame = Frame(source.data[kept])
    return _design_of(source.request, frame, source.borrowed, source.trusted)


def _design_of(
    request: Request, frame: Frame, scope: Mapping[str, Any], trusted: bool
) -> Design:
    reading = _read(request, frame, scope, trusted)
    source = Source(
        replace(reading.request, time=reading.time_name),
        _columns_read(reading),
        reading.namespace.borrowed,
        frame,
        trusted=trusted,
    )
    return _check_design(replace(_assemble(reading), source=source))


def _read(
    request: Request, frame: Frame, scope: Mapping[str, Any], trusted: bool
) -> Reading:
    try:
        reading = Reading(request, frame, scope, trusted=trusted)
    except PanelDataError as error:
        if advice := spellings.for_unquoted(str(request.formula), frame.columns):
            raise PanelDataError(f"{error}{advice}") from None
        raise
    check_reading(reading)
    return reading


def _columns_read(reading: Reading) -> pd.DataFrame:
    """Return the columns that were read, in the frame's order, which "." follows."""
    read, frame = reading.namespace.read, reading.namespace.frame
    names = dict.fromkeys([*(name for name in frame.columns if name in read), *read])
    return pd.DataFrame({name: read[name] for name in names}, copy=False)


def _assemble(reading: Reading) -> Design:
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

    layout = reading.layout
    unit = layout.unit if reading.rows is None else layout.unit[reading.rows]
    starts = run_starts(unit)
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
            index, reading.rows, reading.missing, lost_units, (), outcome_one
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
    )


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


def _check_design(design: Design) -> Design:
    """Refuse a constant outcome, and drop collinear columns."""
    y, starts = design.y, design.starts if design.entity_effects else None
    if y.min() == y.max():
        raise PanelDataError(
            f"The outcome {design.y_name} is constant in the {len(y):,} row(s) used "
            f"(always {design.sample.outcome_one or y[0]}), so there is nothing to "
            "explain. Check the sample."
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
    why = "the other columns" + (" and the unit effects" if starts is not None else "")
    if design.sample.lost_units:
        warn(
            f"{design.sample.lost_units:,} unit(s) of {design.units.name!r} have no "
            "complete row, and are dropped."
        )
    return design.drop_collinear(x, z, why)
