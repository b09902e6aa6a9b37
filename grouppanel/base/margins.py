"""The table of marginal effects that `get_margeff` is asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.inference.averages import Averaging
from grouppanel.inference.margins import Margin, Margins
from grouppanel.panel import within
from grouppanel.panel.labels import factorize
from grouppanel.panel.limits import check_size
from grouppanel.panel.rows import Rows

_MOST_EFFECTS = 5_000


@dataclass(frozen=True)
class MarginsTable:
    """The effects, how they are averaged, and the label of each average.

    The table lists the averages in `order`: by setting of `at`, by cell, by effect.
    """

    margins: list[Margin]
    averaging: Averaging
    index: pd.Index
    order: IntArray

    @classmethod
    def build(
        cls,
        builder: Margins,
        averaging: Averaging,
        at: Any,
        variables: Any,
        by: pd.Series | None,
    ) -> Self:
        """Lay out the table for some rows, with a cell for each value of `by`."""
        names, settings = builder.variables(variables), builder.settings(at)
        if not names:
            raise PanelDataError(
                "The formula has no variable whose effect to estimate."
            )
        levels = [] if isinstance(at, str) else list(settings[0])
        held = [tuple(setting[name] for name in levels) for setting in settings]
        cells: list[tuple[Any, ...]] = [()]
        if by is not None:
            codes, labels = factorize(by)
            cell = np.where(codes < 0, len(labels), codes)
            averaging = replace(averaging, cell=cell, n_cells=len(labels))
            cells = list(zip(labels))
            levels.append(labels.name)
        count = len(cells) * len(settings) * len(names)
        check_size("Marginal effects", count, _MOST_EFFECTS, "Use coarser by= or at=.")
        blocks = [
            [margin for name in names for margin in builder.margins(name, setting)]
            for setting in settings
        ]
        keys = [
            (*values, *cell_label, margin.name)
            for values, block in zip(held, blocks, strict=True)
            for cell_label in cells
            for margin in block
        ]
        index = pd.MultiIndex.from_tuples(keys, names=[*levels, "variable"])
        places = np.arange(len(keys)).reshape(len(cells), len(settings), -1)
        return cls(
            [margin for block in blocks for margin in block],
            averaging,
            index if levels else index.get_level_values(0),
            places.swapaxes(0, 1).ravel(),
        )

    def effects(self, predict: Callable[[Rows], FloatArray]) -> list[FloatArray]:
        """Return each effect on each row."""
        return [margin.by_row(predict) for margin in self.margins]

    @property
    def in_logs(self) -> bool:
        """Whether the effects depend on the level of the predictions."""
        return any(margin.in_logs for margin in self.margins)

    def gaps(self) -> tuple[BoolArray, list[str]]:
        """Mark the averages that do not exist, and say why."""
        cell, n_cells = self.averaging.cell, self.averaging.n_cells
        absent, reasons = np.zeros((n_cells, len(self.margins)), dtype=bool), []
        for margin, marks in zip(self.margins, absent.T, strict=True):
            for reason, rows in margin.gaps.items():
                spoilt = np.bincount(cell[rows], minlength=n_cells)[:n_cells] > 0
                if (spoilt & ~marks).any():
                    reasons.append(f"The effect of {margin.name} is NaN: {reason}.")
                marks |= spoilt
        return absent.ravel(), list(dict.fromkeys(reasons))

    def take_units(self, starts: IntArray, units: IntArray) -> Self:
        """Return the table for a resample of the units, renamed 0, 1, ..."""
        rows, starts = within.take_units(starts, units)
        unit = np.repeat(np.arange(len(units)), np.diff(starts))
        margins = [margin.take(rows, unit) for margin in self.margins]
        return replace(self, margins=margins, averaging=self.averaging.take(rows, unit))
