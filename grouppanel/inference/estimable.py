"""Find the rows on which a fit says nothing about a variable's effect.

A column that was dropped as collinear is a combination of the others in the data. A
change of a variable that keeps it so has an effect that the fit knows: ``x`` beside a
dropped ``I(2 * x)``. A change that breaks the combination has not.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel._typing import BoolArray, FloatArray
from grouppanel.panel.encoder import Encoder
from grouppanel.panel.rank import Span
from grouppanel.panel.terms import Column

Columns = Mapping[str, pd.Series]
Gaps = Iterator[tuple[str, BoolArray]]  # a reason, and the rows that it holds for
_ROUNDING = 1e-3  # of a column's largest move


class Estimability:
    """What a fit lacks: dropped columns, and coefficients that are not finite.

    `unit_slopes` holds each unit's coefficients on Z, if some may be infinite.
    """

    def __init__(
        self,
        encoder: Encoder,
        coefficients: pd.Series,
        unit_slopes: pd.DataFrame | None,
    ) -> None:
        self._encoder, self._design = encoder, encoder.design
        self._coefficients, self._unit_slopes = coefficients, unit_slopes
        self._combinations: dict[str, FloatArray] = {}

    def of_coefficients(self, moves: FloatArray, is_slope: bool) -> Gaps:
        """Yield the gaps that `moves` of ``[X Z]`` meet among the coefficients."""
        design, slopes = self._design, self._unit_slopes
        for term, move in zip(design.x_names + design.z_names, moves.T, strict=True):
            # A discrete change has a limit as the coefficient grows; a slope has none.
            value = self._coefficients.get(term, 0.0)
            is_infinite = np.isinf(value)
            if slopes is not None and term in slopes:
                is_infinite |= np.isinf(slopes[term].to_numpy())[design.unit]
            if is_slope and np.any(is_infinite):
                reason = f"there is an infinite slope on {term}; take a discrete change"
                yield reason, is_infinite & (move != 0)
            elif np.isnan(value):
                yield f"the coefficient of {term} is not identified", move != 0

    def of_dropped(self, name: str, low: Columns, high: Columns) -> Gaps:
        """Yield the gaps of a change in the variable `name`, from `low` to `high`."""
        encoder = self._encoder
        dropped = [c for c in encoder.dropped if name in _variables(encoder, c)]
        if not dropped:
            return
        reasons = [f"{c.name} was dropped because of collinearity" for c in dropped]
        columns, n_kept = [*encoder.kept, *dropped], len(encoder.kept)
        try:
            moves = encoder.columns_at(columns, high) - encoder.columns_at(columns, low)
        except PanelDataError:  # C(t) has no value between two periods
            yield reasons[0], np.ones(self._design.n_rows, dtype=bool)
            return
        if name not in self._combinations:
            self._combinations[name] = self._span(columns).regress(n_kept)
        kept, lost = np.hsplit(np.nan_to_num(moves), [n_kept])
        unexplained = np.abs(lost - kept @ self._combinations[name])
        rounding = _ROUNDING * np.abs(lost).max(axis=0)
        breaks = np.minimum(np.abs(lost), unexplained) > rounding
        yield from zip(reasons, breaks.T, strict=True)

    def _span(self, columns: list[Column]) -> Span:
        """Return the fitted columns, net of the effects that the model absorbs."""
        encoder, design = self._encoder, self._design
        inputs = encoder.fitted_inputs(encoder.factors_of(columns))
        by_unit = design.entity_effects or encoder.reading.request.second_unit
        return Span(
            list(encoder.columns_at(columns, inputs).T),
            design.starts if by_unit else None,
            design.period if design.varying_periods else None,
        )


def _variables(encoder: Encoder, column: Column) -> set[str]:
    return {s.name for e in encoder.factors_of([column]) for s in e.inputs.values()}
