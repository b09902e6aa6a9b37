"""Put a panel's periods in order, on the grid that lags move along."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, silenced, warn
from grouppanel._typing import IntArray
from grouppanel.panel import steps
from grouppanel.panel.frames import has_value_labels, is_categorical
from grouppanel.panel.labels import factorize, warn_if_rounded_to_float32
from grouppanel.panel.notation import Notation, read_labels, read_more_labels
from grouppanel.panel.source import Source
from grouppanel.panel.steps import Step

_AS_WAVES = (
    "waves that follow each other, but look like numbers with Stata's value labels, "
    "which may have gaps. Read the file with convert_categoricals=False, or pass "
    "time_step=1"
)


@dataclass(frozen=True)
class TimeAxis:
    """The panel's periods in order.

    The period before ``ticks[t]`` is ``ticks[t] - stride``. `ticks` is None when the
    times lie on no regular grid, which matters only to what needs a step.
    """

    labels: pd.Index
    moments: pd.Index
    notation: Notation
    step: Step
    ticks: IntArray | None
    stride: int

    def warn_if_in_doubt(self) -> None:
        """Warn, on behalf of what needs a step, if the times have two readings."""
        if self.notation.doubt is not None:
            warn(
                f"The times in {self.labels.name!r} ({self.labels[0]} to "
                f"{self.labels[-1]}) are read as {self.notation.doubt}."
            )


def read_time(
    column: pd.Series, time_step: Any = None, *, legacy: bool = False
) -> tuple[IntArray, TimeAxis]:
    """Return each row's period code (-1 if missing) and the axis that they index.

    `legacy` reads them as release 0.1 did, so that a fit it saved keeps its lags.
    """
    codes, labels = factorize(column)
    warn_if_rounded_to_float32(column, labels)
    is_ordered = is_categorical(column) and column.cat.ordered
    declared = column.cat.categories if is_ordered else None
    moments, notation = read_labels(labels, declared, time_step, legacy)
    if not moments.is_unique or not moments.is_monotonic_increasing:
        rank, moments = pd.factorize(moments, sort=True)
        labels = labels[np.unique(rank, return_index=True)[1]]
        codes = np.append(rank, -1)[codes]
    if notation.waves is not None and time_step is None:
        time_step = 1  # a wave that no row has is a gap
        if has_value_labels(column):
            notation = replace(notation, doubt=_AS_WAVES)
    natural = notation.code.step if notation.code else None
    natural = natural or steps.natural_step(moments, legacy=legacy)
    step = steps.choose_step(moments, natural, time_step)
    axis = TimeAxis(labels, moments, notation, step, *_grid(moments, step))
    if declared is not None and time_step is None:
        axis = _doubting_skipped_waves(axis, declared)
    return codes, axis


def reads_as_time(column: pd.Series) -> bool:
    """Say whether a column's values can be put in order as periods."""
    try:
        read_time(column)
    except PanelDataError:
        return False
    return True


def fitted_axis(source: Source | None) -> TimeAxis | None:
    """Return the axis of the data that a design was built from, if it has time."""
    if source is None or (request := source.request).time is None:
        return None
    with silenced():  # the user was told when the model was built
        column = source.learnt.times if source.learnt else source.column(request.time)
        return read_time(column, request.time_step, legacy=request.is_legacy)[1]


def _doubting_skipped_waves(axis: TimeAxis, declared: pd.Index) -> TimeAxis:
    """Note if the step passes over a declared category, as from wave 1 to wave 3."""
    if axis.ticks is None or len(declared) == len(axis.labels):
        return axis
    position = declared.get_indexer(axis.labels)
    skips = (np.diff(position) > 1) & (np.diff(axis.ticks) == axis.stride)
    if not skips.any():
        return axis
    doubt = (
        f"steps of {axis.step}, which pass over the unused category "
        f"{declared[position[skips.argmax()] + 1]}. Give the step with time_step="
    )
    return replace(axis, notation=replace(axis.notation, doubt=doubt))


def _grid(moments: pd.Index, step: Step) -> tuple[IntArray | None, int]:
    """Return the ticks and the stride of sorted, distinct moments."""
    if not len(moments):
        return np.empty(0, np.intp), 1
    positions = steps.positions(moments, step.unit)
    offsets = positions - positions[0]
    if offsets.dtype.kind in "iu" and float(step.size).is_integer():
        unit = np.gcd.reduce(np.append(offsets, int(step.size)))
        ticks, stride = offsets // unit, int(step.size) // int(unit)
    else:
        unit = np.diff(offsets).min(initial=step.size)
        stride = round(step.size / unit)
        # Stata's float32 puts 2001 + 1/12 a thousandth of a month off the grid.
        gaps = np.append(np.diff(offsets), step.size) / unit
        ticks = np.append(0, np.rint(gaps[:-1]).cumsum())
        if np.abs(gaps - np.rint(gaps)).max() > 0.05:
            return None, 1
    if max(ticks[-1], stride) > 2**40 or (np.diff(ticks) <= 0).any():
        return None, 1
    return ticks.astype(np.intp), stride


def extend_axis(
    axis: TimeAxis, column: pd.Series
) -> tuple[IntArray, IntArray, TimeAxis]:
    """Read new times on a fitted panel's step.

    Return the codes of the new rows and of the old periods, on the joint axis.
    """
    codes, labels = factorize(column)
    notation = replace(axis.notation, doubt=None)  # it was raised with the fit
    position = (
        axis.labels.get_indexer(labels) if labels.dtype == axis.labels.dtype else None
    )
    if not len(labels) or (position is not None and (position >= 0).all()):
        known = np.append([] if position is None else position, -1).astype(np.intp)
        old = np.arange(len(axis.labels))
        return known[codes], old, replace(axis, notation=notation)
    moments = read_more_labels(labels, notation, axis.moments)
    if moments is None:
        raise PanelDataError(
            f"Time column {column.name!r} holds {labels[-1]!r}, but the model was "
            f"fitted to times such as {axis.labels[0]!r}. Use the same form."
        )
    rank, joint = pd.factorize(axis.moments.append(moments), sort=True)
    names = axis.labels.astype(object).append(labels.astype(object))
    names = names[np.unique(rank, return_index=True)[1]]
    step = axis.step
    # Within one year, Stata's weeks could not be told from any others.
    if step.unit == "wall" and not notation.legacy and steps.are_stata_weeks(joint):
        step = steps.in_weeks(step)
    old, new = np.split(rank, [len(axis.labels)])
    extended = TimeAxis(names, joint, notation, step, *_grid(joint, step))
    return np.append(new, -1)[codes], old, extended


def irregular(labels: pd.Index, user: str) -> PanelDataError:
    """Return the error for `user`, which needs a step that the times do not have."""
    shown = ", ".join(str(label) for label in labels[:4])
    return PanelDataError(
        f"{user} needs periods on a regular grid, but {labels.name!r} holds {shown}, "
        "... Number the periods 1, 2, 3 in a column of their own, or set time_step=."
    )
