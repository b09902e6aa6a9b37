"""A result beside fixed effects: the test, and what a fit says when they differ."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray
from grouppanel.base.describe import listed
from grouppanel.base.testing import Test
from grouppanel.fixedeffects.hausman import Benchmark, compare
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
    def reference(self) -> Benchmark:
        """The estimates that can be compared."""
        return self.everything.among(self.params.index[np.isfinite(self.params)])

    def test(self, errors: pd.Series, influence: FloatArray | None) -> HausmanTest:
        """Return the test, given the units' `influence` on `params` if it is known."""
        reference, names = self.reference, self.reference.values.index
        if names.empty:
            raise PanelDataError(
                "No coefficient can be compared with fixed effects: that needs a "
                "regressor that varies within units, and rows to spare."
            )
        values = self.params[names]
        if influence is not None:
            influence = influence[:, self.params.index.get_indexer(names)]
        table = {
            "estimate": values,
            "std_err": errors[names],
            "fixed_effects": reference.values,
            "fixed_effects_std_err": reference.errors,
            "difference": values - reference.values,
        }
        outcome = compare(reference, values.to_numpy(), influence)
        return HausmanTest(*outcome, pd.DataFrame(table), reference.correction)

    def far_estimates(self, remedy: str) -> Iterator[str]:
        """Yield a warning if a coefficient is far from that of fixed effects."""
        reference = self.reference
        gaps = (self.params[reference.values.index] - reference.values).abs()
        is_far = gaps - reference.remaining_bias > _FAR * reference.errors
        if not is_far.any():
            return
        distances = (gaps / reference.errors)[is_far].sort_values(ascending=False)
        worst, *others = distances.index
        yield (
            f"Far from fixed effects: {worst} is {self.params[worst]:.4g} here and "
            f"{reference.values[worst]:.4g} there, {distances[worst]:.1f} of their "
            "standard errors apart"
            + (f"; over two apart too: {listed(others)}" if others else "")
            + f". The groups may leave differences between units that bias it. {remedy}"
        )


def rejection_notes(test: HausmanTest, remedy: str) -> Iterator[str]:
    """Yield what a summary says of a test that rejects."""
    if test.pvalue < _LEVEL:
        level = "< 0.001" if test.pvalue < 0.001 else f"= {test.pvalue:.3f}"
        yield (
            f"hausman_test() rejects (p {level}): the coefficients differ from those "
            f"with an effect for every unit. {remedy}"
        )
