"""Decide which columns a reading makes, and fill them for any rows."""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel import limits, weighting
from grouppanel.panel.factors import Categories, Numbers, Values
from grouppanel.panel.formula import TIME_EFFECTS
from grouppanel.panel.reading import Reading
from grouppanel.panel.source import ABSORB, MEMBERSHIP, TRIALS
from grouppanel.panel.terms import INTERCEPT, Column, fill_columns, plan_columns


class Plan:
    """The columns of X, Z and each further matrix, before collinear ones go."""

    def __init__(self, reading: Reading) -> None:
        self.request, formula = reading.request, reading.formula
        self.period = self.periods = self.ticks = None
        layout = reading.layout
        if layout.period is not None and layout.axis is not None:
            axis = layout.axis
            self.period, used = reading.used_periods()
            self.periods, self.used_periods = axis.labels[used], used
            self.ticks = None if axis.ticks is None else axis.ticks[used] / axis.stride

        def planned(terms: tuple) -> list[Column]:
            columns = plan_columns(terms, reading.values)
            return [c for c in columns if c.parts or not formula.entity_effects]

        self.scales = {
            key: 1.0 if key == TRIALS else reading.mean_weight(text)
            for key, text in self.request.multipliers.items()
        }
        self.absorbed = {
            ABSORB + ":".join(texts): texts
            for texts in ([f.text for f in term.factors] for term in reading.absorbed)
        }
        self.x = planned(formula.fixed)
        self.z: list[Column] = []
        self.blocks: list[tuple[int, ...]] = []
        for bar in reading.bars:
            columns = planned(bar.terms)
            span = range(len(self.z), len(self.z) + len(columns))
            self.blocks += [(j,) for j in span] if bar.diagonal else [tuple(span)]
            self.z += columns
        absorbed = []
        if formula.time_effects:
            absorbed = self._time_effects(reading)
        self.x += absorbed
        self.n_absorbed = len(absorbed)
        self.matrices = {
            key: plan_columns(t, reading.values) if key == MEMBERSHIP else planned(t)
            for key, t in reading.matrices.items()
        }
        self._check(reading)

    def _time_effects(self, reading: Reading) -> list[Column]:
        """Return period dummies, centred so that an intercept is the average one."""
        assert self.period is not None and self.periods is not None
        n_periods = len(self.periods)
        limits.check_size(
            "Periods in TimeEffects", n_periods, limits.MAX_COLUMNS, "Use coarser ones."
        )
        has_intercept = any(column.name == INTERCEPT for column in self.x)
        centred = reading.formula.entity_effects or has_intercept
        weights = weighting.product(*self.multipliers(reading.values).values())
        sizes = reading.period_sizes(self.period, weights)
        shares = sizes / sizes.sum()
        coding = np.eye(n_periods) - (shares if centred else 0.0)
        return [
            Column(
                f"{TIME_EFFECTS}[{self.periods[t]}]", ((TIME_EFFECTS, coding[:, t]),)
            )
            for t in range(int(centred), n_periods)
        ]

    def _check(self, reading: Reading) -> None:
        if name := _repeated_name(self.x) or _name_of_two(self.x, self.z):
            raise PanelDataError(
                f"Two columns are named {name}. Rename the one in the data."
            )
        if name := _repeated_name(self.z):
            raise PanelDataError(
                f"{name} appears twice. Each bar implies an intercept: write "
                "(1 | id) + (0 + x | id) to keep it in one."
            )
        limits.check_size(
            "Columns that vary across units",
            len(self.z),
            limits.MAX_VARYING,
            "Put fewer terms in the bar.",
        )
        if reading.varying_periods and self.periods is not None:
            limits.check_size(
                "Period effects in the bar",
                len(self.periods),
                limits.MAX_PERIOD_EFFECTS,
                "Use coarser periods.",
            )
        width = len(self.x) + len(self.z) + sum(map(len, self.matrices.values()))
        limits.check_size(
            f"Numbers in the design ({reading.n_rows:,} rows x {width:,} columns)",
            reading.n_rows * width,
            limits.MAX_CELLS,
            "Use fewer columns, or a sample of the units.",
        )

    def fill(
        self,
        columns: list[Column],
        values: Mapping[str, Values],
        period: np.ndarray | None,
        n_rows: int,
    ) -> FloatArray:
        """Return planned columns on rows whose factors and periods are given."""
        if self.n_absorbed and period is not None and self.periods is not None:
            dummies = Categories(period, self.periods)
            values = {**values, TIME_EFFECTS: dummies}
        return fill_columns(columns, values, n_rows)

    def multipliers(self, values: Mapping[str, Values]) -> dict[str, FloatArray]:
        """Return those of the weights and trials whose factors are given, by key."""
        return {
            key: _numbers(values[text]) / self.scales[key]
            for key, text in self.request.multipliers.items()
            if text in values
        }

    def offset(self, values: Mapping[str, Values]) -> FloatArray | None:
        """Return ``offset + log(exposure)``, or None if there is neither."""
        offset, exposure = self.request.offset, self.request.exposure
        parts = []
        if offset is not None:
            parts.append(one_column(values[offset], f"offset={offset!r}"))
        if exposure is not None:
            sizes = one_column(values[exposure], f"exposure={exposure!r}")
            if (sizes <= 0).any():
                raise PanelDataError(
                    f"exposure={exposure!r} must be positive, but holds "
                    f"{sizes[sizes <= 0][0]:g}. Drop those rows."
                )
            parts.append(np.log(sizes))
        return np.sum(parts, axis=0) if parts else None


def combinations(factors: list[Categories]) -> IntArray:
    """Return a number for each row's combination of levels: -1 if it lacks one."""
    sizes = [len(factor.levels) for factor in factors]
    remedy = "Combine some of the columns into one."
    limits.check_size("Combinations of levels", math.prod(sizes), 2**62, remedy)
    numbers = factors[0].codes
    for factor, size in zip(factors[1:], sizes[1:], strict=True):
        is_known = (numbers >= 0) & (factor.codes >= 0)
        numbers = np.where(is_known, numbers * size + factor.codes, -1)
    return numbers


def _numbers(value: Values) -> FloatArray:
    return one_column(value, "A weight")


def _repeated_name(columns: list[Column]) -> str | None:
    uses = Counter(column.name for column in columns)
    return next((name for name, count in uses.items() if count > 1), None)


def _name_of_two(x: list[Column], z: list[Column]) -> str | None:
    """Find a name that means one thing outside the bars, and another inside."""
    outside = {column.name: [text for text, _ in column.parts] for column in x}
    for column in z:
        texts = [text for text, _ in column.parts]
        if column.name != INTERCEPT and outside.get(column.name, texts) != texts:
            return column.name
    return None


def one_column(value: Values, what: str) -> FloatArray:
    """Return a factor that must be one numeric column."""
    if not isinstance(value, Numbers) or value.values.ndim != 1:
        raise PanelDataError(f"{what} must be one column of numbers.")
    return value.values
