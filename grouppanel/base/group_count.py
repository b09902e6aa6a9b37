"""The outcome of the test of one group fewer."""

from dataclasses import dataclass

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.base.testing import Test
from grouppanel.report.content import Report


@dataclass(frozen=True, repr=False)
class NGroupsTest(Test):
    """What `GroupedResults.n_groups_test` returns.

    Attributes
    ----------
    n_groups : int
        The fit's. The null hypothesis is one fewer.
    statistic : float
        Twice the gain in the mixture's log-likelihood.
    draws : ndarray
        The statistic in each panel that was simulated with one group fewer.

    Examples
    --------
    >>> import grouppanel as gp
    >>> data = gp.datasets.simulate_grouped_slopes(n_periods=20)
    >>> model = gp.GFE.from_formula("y ~ 0 + x1 + x2 + (0 + x1 + x2 | id)", data)
    >>> model.fit(2, method="mixture").n_groups_test(19).pvalue
    0.05
    """

    n_groups: int
    statistic: float
    draws: FloatArray

    @property
    def pvalue(self) -> float:
        """The share of the draws and the data whose statistic is at least as large."""
        n_larger = int(np.sum(self.draws >= self.statistic - 1e-6))
        return (1 + n_larger) / (1 + len(self.draws))

    def _report(self) -> Report:
        facts: list[tuple[str, object]] = [
            ("Likelihood ratio", self.statistic),
            ("P-value", f"{self.pvalue:.4f}"),
            ("Simulated panels", len(self.draws)),
            ("Their 95th percentile", float(np.quantile(self.draws, 0.95))),
        ]
        note = (
            "A rejection says that the smaller model does not fit. Units that differ "
            "continuously, or errors that persist, reject it too: GRE allows for those."
        )
        title = f"Bootstrap test of {self.n_groups - 1} against {self.n_groups} groups"
        return Report(title, facts, [], [note])
