"""Marginal effects: how the prediction moves with each variable of the formula.

A variable is a column, or a lag, lead or difference of one. It moves everywhere that
it appears, through interactions and transforms. Unit means, summaries such as
``x.mean()``, and offsets stay fixed.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, check_choice, suggestion
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.inference.estimable import Columns, Estimability
from grouppanel.inference.slopes import Tangent, tangent
from grouppanel.panel import frames, weighting
from grouppanel.panel.encoder import Encoder
from grouppanel.panel.expressions import MEANS, Expression
from grouppanel.panel.factors import Categories
from grouppanel.panel.labels import factorize
from grouppanel.panel.rows import Rows

Predict = Callable[[Rows], FloatArray]


@dataclass(frozen=True)
class Margin:
    """One effect: by row, ``weight * (prediction at high - prediction at low)``.

    `gaps` marks, by reason, the rows on which the effect does not exist.
    """

    name: str
    low: Rows
    high: Rows
    weight: Any = 1.0
    in_logs: bool = False
    is_discrete: bool = False
    gaps: dict[str, BoolArray] = field(default_factory=dict)

    def take(self, rows: IntArray, unit: IntArray) -> "Margin":
        """Return the effect on some rows, whose known units are now called `unit`."""
        unit = np.where(self.low.unit[rows] < 0, -1, unit)
        low, high = (replace(r.take(rows), unit=unit) for r in (self.low, self.high))
        weight = self.weight[rows] if np.ndim(self.weight) else self.weight
        return replace(self, low=low, high=high, weight=weight, gaps={})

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

    def __init__(
        self,
        encoder: Encoder,
        rows: Rows,
        method: str,
        dummy: bool,
        estimability: Estimability,
    ) -> None:
        self._encoder, self._rows, self._dummy = encoder, rows, dummy
        self._method = check_choice("method", method, ("dydx", "eydx", "dyex", "eyex"))
        self._estimability = estimability
        self._observed = encoder.fitted_inputs(
            encoder.factors_of([*encoder.kept, *encoder.dropped])
        )
        self._sources = {
            s.name: s for e in encoder.regressors for s in e.inputs.values()
        }
        encoder.warn_of_other_rows(encoder.regressors)

    def variables(self, asked: str | Sequence[str] | None) -> list[str]:
        """Return the variables to move: by default, those with a column in the fit."""
        if asked is not None:
            return [
                self._known(n) for n in ([asked] if isinstance(asked, str) else asked)
            ]
        return [n for n, s in self._sources.items() if s.function not in MEANS]

    def _known(self, name: str) -> str:
        if name in self._observed:
            return name
        found = {_letters(known): known for known in self._observed}.get(_letters(name))
        if found is None:
            hint = suggestion(name, self._sources) or f" It has {list(self._sources)}."
            raise PanelDataError(f"The formula has no variable {name!r}.{hint}")
        return found

    def settings(self, at: Any) -> list[dict[str, Any]]:
        """Return the values to hold variables at: one dict for each combination."""
        if isinstance(at, Mapping):
            lists = [v if pd.api.types.is_list_like(v) else [v] for v in at.values()]
            names = [self._known(name) for name in at]
            if dropped := [name for name in names if name not in self._sources]:
                raise PanelDataError(
                    f"at= sets {dropped[0]}, whose terms were dropped because of "
                    "collinearity. Leave it out."
                )
            if not all(map(len, lists)):
                raise PanelDataError("at= needs at least one value for each variable.")
            return [dict(zip(names, v, strict=True)) for v in itertools.product(*lists)]
        if check_choice("at", at, ("overall", "mean", "median")) == "overall":
            return [{}]
        smooth = [name for name in self._sources if not self._is_discrete(name)]
        return [{name: self._centre(self._observed[name], at) for name in smooth}]

    def span(self, name: str, most: int) -> tuple[list[Any], bool]:
        """Return values across a variable's range, and whether they are its levels."""
        if name not in self._sources:
            raise PanelDataError(
                f"The terms of {name} were dropped because of collinearity."
            )
        if self._is_discrete(name):
            return self._levels(name), True
        seen = np.unique(frames.as_floats(self._observed[name].dropna()))
        values = seen if len(seen) <= most else np.linspace(seen[0], seen[-1], most)
        return values.tolist(), False

    def _centre(self, column: pd.Series, kind: str) -> float:
        weights = self._encoder.design.total_weights
        if weights is None:
            return getattr(column, kind)()
        seen = column.notna().to_numpy()
        values, weights = frames.as_floats(column)[seen], weights[seen]
        if kind == "mean":
            return float(np.average(values, weights=weights))
        return float(weighting.quantile(values, 0.5, weights))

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
        one = self._encoder.in_fitted_order(self._observed[name], one)
        return frames.take(one, np.zeros(len(self._rows.unit), dtype=np.intp))

    def margins(self, name: str, setting: Mapping[str, Any]) -> list[Margin]:
        """Return the effects of one variable, with others held as in `setting`."""
        if name not in self._sources:
            reason = "its terms were dropped because of collinearity"
            return [self._absent(name, reason)]
        inputs = self._observed | {n: self._constant(n, v) for n, v in setting.items()}
        if not self._is_discrete(name):
            return [self._slope(name, inputs)]
        base, *others = self._levels(name)
        before = inputs | {name: self._constant(name, base)}
        low, margins = self._columns(before), []
        for level in others:
            after = inputs | {name: self._constant(name, level)}
            high = self._columns(after)
            gaps = [
                *self._estimability.of_coefficients(high - low, is_slope=False),
                *self._estimability.of_dropped(name, before, after),
            ]
            two_valued = len(others) == 1 and base == 0 and level == 1
            label = name if two_valued else f"{name}[T.{level}]"
            margins.append(
                replace(self._between(label, low, high, gaps), is_discrete=True)
            )
        return margins

    def _columns(self, inputs: Columns) -> FloatArray:
        """Return ``[X Z]`` at other inputs."""
        rows = self._encoder.with_inputs(self._rows, inputs)
        return np.hstack([rows.X, rows.Z])

    def _between(
        self,
        name: str,
        low: FloatArray,
        high: FloatArray,
        gaps: list[tuple[str, BoolArray]],
    ) -> Margin:
        """Return the effect of moving ``[X Z]`` from `low` to `high`."""
        rows, p = self._rows, self._rows.X.shape[1]
        undefined = np.logical_or.reduce(np.isnan(high - low), axis=1)
        if undefined.any():  # finite values keep the other effects' errors finite
            fitted = np.hstack([rows.X, rows.Z])
            low, high = (np.where(undefined[:, None], fitted, v) for v in (low, high))
            gaps = [("a term is undefined at these values", undefined), *gaps]
        marked: dict[str, BoolArray] = {}
        for reason, mask in gaps:
            marked[reason] = marked.get(reason, False) | mask
        start, end = (replace(rows, X=v[:, :p], Z=v[:, p:]) for v in (low, high))
        return Margin(
            name, start, end, in_logs=self._method.startswith("ey"), gaps=marked
        )

    def _absent(self, name: str, reason: str) -> Margin:
        everywhere = np.ones(len(self._rows.unit), dtype=bool)
        return Margin(name, self._rows, self._rows, gaps={reason: everywhere})

    def _levels(self, name: str) -> list[Any]:
        """Return a discrete variable's values, the formula's base level first."""
        levels = list(factorize(self._observed[name])[1])
        _, factors = self._users(name)
        for factor in factors:
            if set(factor.levels) == set(levels):
                base = getattr(factor.contrasts, "base", None)
                levels = sorted(factor.levels, key=lambda level: level != base)
        return levels

    def _tangent(self, name: str, inputs: dict[str, pd.Series]) -> Tangent:
        return tangent(
            lambda x: self._columns(inputs | {name: pd.Series(x)}),
            frames.as_floats(inputs[name]),
            frames.as_floats(self._observed[name]),
            is_linear=all(user.tree is None for user in self._users(name)[0]),
        )

    def _slope(self, name: str, inputs: dict[str, pd.Series]) -> Margin:
        """Differentiate the columns of the design, then step along that tangent."""
        here, slopes, up, down, is_infinite = self._tangent(name, inputs)
        if not slopes.any() and not self._tangent(name, self._observed).slopes.any():
            reason = "it enters only through steps or summaries; compare predictions"
            return self._absent(name, reason)
        x, step = frames.as_floats(inputs[name]), 10 * np.maximum(up, down)
        weight = (x if self._method.endswith("ex") else 1.0) / (2 * step)
        below, above = (inputs | {name: pd.Series(v)} for v in (x - down, x + up))
        gaps = [
            ("a term has an infinite slope in some rows", is_infinite & (weight != 0)),
            *self._estimability.of_coefficients(slopes, is_slope=True),
            *self._estimability.of_dropped(name, below, above),
        ]
        move = step[:, None] * slopes
        return replace(
            self._between(name, here - move, here + move, gaps), weight=weight
        )


def _letters(name: object) -> str:
    return "".join(str(name).split()).replace("^", "**")
