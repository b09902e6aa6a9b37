"""A result beside fixed effects: the test, and what a fit says when they differ."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.describe import listed
from grouppanel.base.testing import Test
from grouppanel.fixedeffects.hausman import Benchmark, Comparison, compare
from grouppanel.report.content import Report, Table

_FAR = 2.0  # in standard errors of fixed effects
_LEVEL = 0.05


@dataclass(frozen=True, repr=False)
class HausmanTest(Test):
    """What `Results.hausman_test` returns.

    Attributes
    ----------
    statistic : float
        Chi-squared in large samples; zero if the two estimators are the same.
    df : int
        The number of directions in which they can differ.
    pvalue : float
    table : DataFrame
        By term: both estimates, with their standard errors, and their difference.

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
    >>> res.hausman_test().table[["estimate", "fixed_effects"]].round(3)
           estimate  fixed_effects
    union     0.102          0.075
    """

    statistic: float
    df: int
    pvalue: float
    table: pd.DataFrame
    _correction: str | None = None

    def _report(self) -> Report:
        facts: list[tuple[str, object]] = [
            (f"Chi-squared({self.df})", self.statistic),
            ("P-value", f"{self.pvalue:.4f}"),
        ]
        notes = ["The test allows for any correlation of the errors within units."]
        if self._correction:
            notes.append(f"Fixed effects have the {self._correction} bias correction.")
        tables = [Table("", self.table)]
        return Report("Hausman test against fixed effects", facts, tables, notes)


@dataclass(frozen=True)
class Contrast:
    """A result's `params`, and the fixed-effects estimates of those that have one."""

    params: pd.Series
    everything: Benchmark

    @cached_property
    def _places(self) -> dict[str, int]:
        """Where the finite ones stand in `params`."""
        names, is_finite = (
            self.params.index.tolist(),
            np.isfinite(self.params.to_numpy()),
        )
        return {name: j for j, name in enumerate(names) if is_finite[j]}

    @cached_property
    def reference(self) -> Benchmark:
        """The estimates that can be compared."""
        return self.everything.among(self._places)

    @cached_property
    def _compared(self) -> IntArray:
        """Where those stand in `params`."""
        return np.array([self._places[n] for n in self.reference.names], dtype=np.intp)

    def outcome(self, influence: FloatArray | None) -> Comparison:
        """Compare, given the units' `influence` on `params` if it is known."""
        if not len(places := self._compared):
            raise PanelDataError(
                "No coefficient can be compared with fixed effects: that needs a "
                "regressor that varies within units, and rows to spare."
            )
        if influence is not None:
            influence = influence.take(places, axis=1)
        return compare(self.reference, self.params.to_numpy()[places], influence)

    def test(self, errors: pd.Series, influence: FloatArray | None) -> HausmanTest:
        """Return the `outcome`, with a table of both estimates."""
        reference, places = self.reference, self._compared
        values, theirs = self.params.to_numpy()[places], reference.values.to_numpy()
        columns = {
            "estimate": values,
            "std_err": errors.to_numpy()[places],
            "fixed_effects": theirs,
            "fixed_effects_std_err": reference.errors,
            "difference": values - theirs,
        }
        table = pd.DataFrame(columns, self.params.index[places])
        return HausmanTest(*self.outcome(influence), table, reference.correction)

    def far_estimates(self, remedy: str) -> Iterator[str]:
        """Yield a warning if a coefficient is far from that of fixed effects."""
        reference, names = self.reference, self.reference.names
        values, theirs = (
            self.params.to_numpy()[self._compared],
            reference.values.to_numpy(),
        )
        gaps = np.abs(values - theirs)
        far = np.flatnonzero(gaps - reference.remaining_bias > _FAR * reference.errors)
        if not len(far):
            return
        distances = gaps / reference.errors
        worst, *rest = far[np.argsort(-distances[far], kind="stable")]
        others = [names[j] for j in rest]
        yield (
            f"Far from fixed effects: {names[worst]} is {values[worst]:.4g} here and "
            f"{theirs[worst]:.4g} there, {distances[worst]:.1f} of their "
            "standard errors apart"
            + (f"; over two apart too: {listed(others)}" if others else "")
            + f". The groups may leave differences between units that bias it. {remedy}"
        )


def rejection_notes(test: Comparison, remedy: str) -> Iterator[str]:
    """Yield what a summary says of a test that rejects."""
    if test.pvalue < _LEVEL:
        level = "< 0.001" if test.pvalue < 0.001 else f"= {test.pvalue:.3f}"
        yield (
            f"hausman_test() rejects (p {level}): the coefficients differ from those "
            f"with an effect for every unit. {remedy}"
        )
