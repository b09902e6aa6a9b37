"""Marginal effects: how the prediction moves with each variable of the formula.

A variable is a column, or a lag, lead or difference of one. It moves everywhere that
it appears, through interactions and transforms. Unit means and offsets stay fixed.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, check_choice, suggestion
from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel import frames
from grouppanel.panel.encoder import Encoder
from grouppanel.panel.expressions import Expression
from grouppanel.panel.factors import Categories
from grouppanel.panel.labels import factorize
from grouppanel.panel.rows import Rows

Predict = Callable[[Rows], FloatArray]
_RELATIVE_STEP = 1e-5


@dataclass(frozen=True)
class Margin:
    """One effect: by row, ``weight * (prediction at high - prediction at low)``."""

    name: str
    low: Rows
    high: Rows
    weight: Any = 1.0
    in_logs: bool = False
    is_discrete: bool = False

    def take(self, rows: IntArray, unit: IntArray) -> "Margin":
        """Return the effect on some rows, whose known units are now called `unit`."""
        unit = np.where(self.low.unit[rows] < 0, -1, unit)
        low, high = (replace(r.take(rows), unit=unit) for r in (self.low, self.high))
        weight = self.weight[rows] if np.ndim(self.weight) else self.weight
        return replace(self, low=low, high=high, weight=weight)

    def by_row(self, predict: Predict) -> FloatArray:
        """Return each row's effect."""
        low, high = predict(self.low), predict(self.high)
        if not self.in_logs:
            return self.weight * (high - low)
        if (low <= 0).any() or (high <= 0).any():
            raise PanelDataError(
                "An elasticity needs positive predictions. Use method='dydx' or 'dyex'."
            )
        return self.weight * np.log(high / low)


class Margins:
    """Builds the pairs of rows whose predictions are compared."""

    def __init__(self, encoder: Encoder, rows: Rows, method: str, dummy: bool) -> None:
        self._encoder, self._rows, self._dummy = encoder, rows, dummy
        self._method = check_choice("method", method, ("dydx", "eydx", "dyex", "eyex"))
        self._observed = encoder.fitted_inputs()
        self._sources = {
            s.name: s for e in encoder.regressors for s in e.inputs.values()
        }
        encoder.warn_of_whole_column_terms()

    def variables(self, asked: str | Sequence[str] | None) -> list[str]:
        """Return the variables to move."""
        if asked is not None:
            return [
                self._known(n) for n in ([asked] if isinstance(asked, str) else asked)
            ]
        return [n for n, s in self._sources.items() if s.function != "unit_mean"]

    def _known(self, name: str) -> str:
        by_letters = {"".join(known.split()): known for known in self._sources}
        found = by_letters.get("".join(str(name).split()))
        if found is None:
            hint = suggestion(name, self._sources) or f" It has {list(self._sources)}."
            raise PanelDataError(f"The formula has no variable {name!r}.{hint}")
        return found

    def settings(self, at: Any) -> list[dict[str, Any]]:
        """Return the values to hold variables at: one dict for each combination."""
        if isinstance(at, Mapping):
            lists = [v if pd.api.types.is_list_like(v) else [v] for v in at.values()]
            names = [self._known(name) for name in at]
            if not all(map(len, lists)):
                raise PanelDataError("at= needs at least one value for each variable.")
            return [dict(zip(names, v, strict=True)) for v in itertools.product(*lists)]
        if check_choice("at", at, ("overall", "mean", "median")) == "overall":
            return [{}]
        smooth = [name for name in self._sources if not self._is_discrete(name)]
        return [{name: getattr(self._observed[name], at)() for name in smooth}]

    def _users(self, name: str) -> tuple[list[Expression], list[Categories]]:
        """Return the factors that use a variable, and the categorical ones' values."""
        source, values = self._sources[name], self._encoder.reading.values
        users = [e for e in self._encoder.regressors if source in e.inputs.values()]
        return users, [v for e in users if isinstance(v := values[e.text], Categories)]

    def _is_discrete(self, name: str) -> bool:
        column = self._observed[name]
        if not frames.is_number(column) or column.dtype.kind == "b":
            return True
        users, factors = self._users(name)
        n_values = column.nunique()
        if any(len(factor.levels) >= n_values for factor in factors):
            return True
        is_step = bool(factors) or any(e.compares for e in users)
        return n_values == 2 and (self._dummy or is_step)

    def _constant(self, name: str, value: Any) -> pd.Series:
        if frames.is_number(self._observed[name]) and not (
            isinstance(value, int | float | np.number | np.bool_) and np.isfinite(value)
        ):
            raise PanelDataError(
                f"at= sets {name} to {value!r}, which is not a number."
            )
        one = frames.normalise([value], name)
        return frames.take(one, np.zeros(len(self._rows.unit), dtype=np.intp))

    def margins(self, name: str, setting: Mapping[str, Any]) -> list[Margin]:
        """Return the effects of one variable, with others held as in `setting`."""
        inputs = self._observed | {n: self._constant(n, v) for n, v in setting.items()}

        def rows_at(column: pd.Series) -> Rows:
            return self._encoder.with_inputs(self._rows, inputs | {name: column})

        in_logs = self._method.startswith("ey")
        if not self._is_discrete(name):
            return [replace(self._slope(name, inputs[name], rows_at), in_logs=in_logs)]
        base, *others = self._levels(name)
        low = rows_at(self._constant(name, base))
        two_valued = len(others) == 1 and base == 0 and others[0] == 1
        return [
            Margin(
                name if two_valued else f"{name}[T.{level}]",
                low,
                rows_at(self._constant(name, level)),
                in_logs=in_logs,
                is_discrete=True,
            )
            for level in others
        ]

    def _levels(self, name: str) -> list[Any]:
        """Return a discrete variable's values, the formula's base level first."""
        levels = list(factorize(self._observed[name])[1])
        _, factors = self._users(name)
        for factor in factors:
            if set(factor.levels) == set(levels):
                base = getattr(factor.contrasts, "base", None)
                levels = sorted(factor.levels, key=lambda level: level != base)
        return levels

    def _slope(
        self, name: str, column: pd.Series, rows_at: Callable[[pd.Series], Rows]
    ) -> Margin:
        """Differentiate the columns of the design, then step along that tangent."""
        x, observed = frames.as_floats(column), frames.as_floats(self._observed[name])
        lowest, highest = np.nanmin(observed), np.nanmax(observed)
        size = np.nanstd(observed) or max(abs(highest), 1.0)
        step = _RELATIVE_STEP * (
            np.where(x > 0, np.minimum(size, x), size)
            if lowest > 0
            else np.full(len(x), size)
        )
        # A spline is not defined past the data, so its ends take a one-sided step.
        up = np.where((x <= highest) & (x + step > highest), 0.0, step)
        down = np.where((x >= lowest) & (x - step < lowest) & (up > 0), 0.0, step)
        here, above, below = (rows_at(pd.Series(v)) for v in (x, x + up, x - down))
        X_move = 10 * step[:, None] * _column_slopes(below.X, here.X, above.X, down, up)
        Z_move = 10 * step[:, None] * _column_slopes(below.Z, here.Z, above.Z, down, up)
        low = replace(here, X=here.X - X_move, Z=here.Z - Z_move)
        high = replace(here, X=here.X + X_move, Z=here.Z + Z_move)
        weight = (x if self._method.endswith("ex") else 1.0) / (20 * step)
        return Margin(name, low, high, weight)


def _column_slopes(
    below: FloatArray,
    here: FloatArray,
    above: FloatArray,
    down: FloatArray,
    up: FloatArray,
) -> FloatArray:
    """Return each column's derivative, leaving out jumps such as that of I(x > 0)."""
    rise, fall = np.nan_to_num(above - here), np.nan_to_num(here - below)
    slopes = (rise + fall) / (up + down)[:, None]
    # A smooth column moves by about _RELATIVE_STEP of its size; a jump by all of it.
    limit = np.sqrt(_RELATIVE_STEP) * np.maximum(
        np.abs(here).max(axis=0), np.abs(above).max(axis=0)
    )
    jumps_up, jumps_down = np.abs(rise) > limit, np.abs(fall) > limit
    lopsided = np.abs(rise - fall) > 0.5 * (np.abs(rise) + np.abs(fall))
    smooth_side = np.where(jumps_up, 0.0, rise) + np.where(jumps_down, 0.0, fall)
    one_sided = smooth_side / np.maximum(up, down)[:, None]
    return np.where((jumps_up | jumps_down) & lopsided, one_sided, slopes)
