"""A user's function of a draw: the target of calibration, or of `posterior`."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._parallel import check_interrupt
from grouppanel._typing import FloatArray
from grouppanel.panel.design import Design
from grouppanel.panel.mundlak import is_unit_term
from grouppanel.quasibayes.record import Draws


class DrawFunction:
    """Calls ``function(coefficients, groups)``, with ``common=`` if it has one."""

    def __init__(
        self, function: Callable[..., Any], option: str, design: Design
    ) -> None:
        self._function, self.option = function, option
        self._hidden = np.flatnonzero(is_unit_term(design))
        try:
            signature = inspect.signature(function)
            self._takes_common = "common" in signature.parameters
            signature.bind(0, 0, **({"common": 0} if self._takes_common else {}))
        except (TypeError, ValueError):
            raise PanelDataError(
                f"{option} must be a function f(coefficients, groups) or "
                "f(coefficients, groups, common) of one draw."
            ) from None

    def at(self, draws: Draws, labels: np.ndarray, m: int) -> Any:
        """Return its value at draw m. It gets copies, which it may change."""
        check_interrupt()
        effects = draws.effects[m, : draws.n_groups[m]].copy()
        common = (
            {"common": np.delete(draws.common[m], self._hidden)}
            if self._takes_common
            else {}
        )
        return self._function(effects, labels[m].astype(np.intp), **common)

    def over(self, draws: Draws, labels: np.ndarray) -> list[FloatArray]:
        """Return its value at each draw, as a flat array."""
        return [self._numbers(self.at(draws, labels, m)) for m in range(len(draws))]

    def _numbers(self, value: Any) -> FloatArray:
        try:
            if value is not None:
                listed = list(value.values()) if isinstance(value, dict) else value
                return np.array(listed, dtype=np.float64).ravel()
        except (TypeError, ValueError):
            pass
        raise PanelDataError(f"{self.option} must return numbers, not {value!r:.60}.")

    def check_invariant(self, draw: Draws, labels: np.ndarray, n_known: int) -> None:
        """Refuse a function that changes when the free groups of a draw swap names."""
        draw = draw.with_groups(draw.n_groups[0])
        order = np.arange(draw.n_groups[0])
        order[n_known:] = np.roll(order[n_known:], 1)
        (before,) = self.over(draw, labels)
        (after,) = self.over(draw.reordered(order[None]), np.argsort(order)[labels])
        tolerance = 1e-9 * np.abs(before[np.isfinite(before)]).max(initial=0.0)
        if before.shape != after.shape or not np.allclose(
            before, after, 1e-7, tolerance, equal_nan=True
        ):
            raise PanelDataError(
                f"{self.option} changes when the groups swap labels. Sort the "
                "coefficients in it, or index them by unit: coefficients[groups]."
            )
