"""Rows to predict, in the columns and codes of a design."""

from dataclasses import dataclass, field

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel.design import Design
from grouppanel.panel.source import WEIGHTS

AHEAD = "steps ahead="  # the key, in a forecast's extra, of its steps past `period`


@dataclass(frozen=True)
class Rows:
    """Rows in any order, with the columns and codes of one design.

    `unit` is -1 for a unit that the design does not have, and so is a code in `extra`.
    `period` is valid wherever the model has period effects.
    """

    X: FloatArray
    Z: FloatArray
    unit: IntArray
    period: IntArray | None = None
    offset: FloatArray | None = None
    extra: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, design: Design) -> "Rows":
        """Return a design's own rows."""
        return cls(
            design.X, design.Z, design.unit, design.period, design.offset, design.extra
        )

    @property
    def relative_variances(self) -> FloatArray | float:
        """What the rows' weights, if they come with any, make of a Gaussian error's."""
        return 1 / self.extra.get(WEIGHTS, 1.0)

    def take(self, rows: IntArray | slice) -> "Rows":
        """Return some of the rows."""
        period = None if self.period is None else self.period[rows]
        offset = None if self.offset is None else self.offset[rows]
        extra = {key: values[rows] for key, values in self.extra.items()}
        return Rows(self.X[rows], self.Z[rows], self.unit[rows], period, offset, extra)

    def linear_index(
        self, common: FloatArray, effects: FloatArray, owner: IntArray
    ) -> FloatArray:
        """Return ``X common + Z effects[owner] + offset``, period effects included.

        Each row of `effects` holds Z's coefficients and then any period effects.
        """
        q = self.Z.shape[1]
        index = self.X @ common
        for j in range(q):
            index += self.Z[:, j] * effects[:, j][owner]
        if effects.shape[1] > q and self.period is not None:
            index += effects[owner, q + self.period]
        return index if self.offset is None else index + self.offset
