"""Whether the chains have mixed, by ArviZ's rank-normalised statistics."""

from functools import cached_property

import numpy as np

from grouppanel._parallel import check_interrupt
from grouppanel._typing import FloatArray

_HIGHEST_R_HAT = 1.05
_LOWEST_ESS = 100


class Diagnostics:
    """R-hat and effective sample sizes of (chains, draws) traces; NaN if constant."""

    def __init__(self, traces: list[np.ndarray]) -> None:
        self._traces = traces

    def _each(self, statistic: str, **options: object) -> FloatArray:
        from arviz_stats.base import array_stats

        found = np.full(len(self._traces), np.nan)
        for k, trace in enumerate(self._traces):
            check_interrupt()
            if len(trace) == 1:  # R-hat compares the halves of a lone chain
                trace = trace[0, trace.size % 2 :].reshape(2, -1)
            if np.ptp(trace) > 0:
                with np.errstate(all="ignore"):  # chains stuck apart have no variance
                    found[k] = getattr(array_stats, statistic)(1.0 * trace, **options)
        return found

    @cached_property
    def r_hat(self) -> FloatArray:
        """The split R-hat."""
        return self._each("rhat")

    @cached_property
    def ess_bulk(self) -> FloatArray:
        """The effective sample size for the centre."""
        return self._each("ess", method="bulk")

    @cached_property
    def ess_tail(self) -> FloatArray:
        """The lesser effective sample size for the 5% and 95% quantiles."""
        return self._each("ess", method="tail", prob=(0.05, 0.95))

    @property
    def poor_r_hat(self) -> int | None:
        """The trace with the highest R-hat, if that is too high."""
        is_poor = (self.r_hat > _HIGHEST_R_HAT).any()
        return int(np.nanargmax(self.r_hat)) if is_poor else None

    @property
    def poor_ess(self) -> int | None:
        """The trace with the lowest bulk ESS, if that is too low."""
        is_poor = (self.ess_bulk < _LOWEST_ESS).any()
        return int(np.nanargmin(self.ess_bulk)) if is_poor else None

    @property
    def converged(self) -> bool:
        """Whether no trace is poor."""
        return self.poor_r_hat is None and self.poor_ess is None
