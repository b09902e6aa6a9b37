"""The test of Pesaran and Yamagata (2008), that all units have the same slopes.

It standardises Swamy's dispersion of the units' own slopes about the pooled ones, so it
suits panels with many units. Each unit keeps its own intercept, and its own loadings on
any ``period_mean()`` in the bar.
"""

from dataclasses import dataclass

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel.base.testing import Test
from grouppanel.mixed import report
from grouppanel.mixed.solver.regressions import independent
from grouppanel.mixed.solver.within import ROUNDING, fit_within
from grouppanel.panel.design import Design
from grouppanel.panel.statistics import unit_statistics
from grouppanel.panel.terms import INTERCEPT
from grouppanel.report.content import Report


@dataclass(frozen=True, repr=False)
class SlopeHomogeneityTest(Test):
    """What ``homogeneity_test("pesaran-yamagata")`` returns.

    Attributes
    ----------
    statistic, pvalue : float
        Delta, which is standard normal if the slopes are the same, and its two-sided
        p-value.
    adjusted, adjusted_pvalue : float
        The same, with the variance that normal errors give in a short panel.
    terms : tuple of str
        Those whose slopes are tested.

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> res = gp.MixedCoefREML.from_formula("lwage ~ exper + (exper | nr)", wages).fit()
    >>> res.homogeneity_test("pesaran-yamagata").adjusted_pvalue < 0.01
    True
    """

    statistic: float
    pvalue: float
    adjusted: float
    adjusted_pvalue: float
    terms: tuple[str, ...]

    def _report(self) -> Report:
        facts: list[tuple[str, object]] = [
            ("Delta", self.statistic),
            ("P-value", f"{self.pvalue:.4f}"),
            ("Adjusted delta", self.adjusted),
            ("Adjusted p-value", f"{self.adjusted_pvalue:.4f}"),
        ]
        note = (
            f"The null is that all units have one slope on {', '.join(self.terms)}. "
            "The test assumes that the errors are not serially correlated."
        )
        return Report(
            "Pesaran and Yamagata's test of slope homogeneity", facts, [], [note]
        )


def pesaran_yamagata(design: Design) -> SlopeHomogeneityTest:
    """Return the test of the slopes in a design's bar."""
    from scipy.special import ndtr

    varying = dict(zip(design.z_names, design.Z.T, strict=True))
    varying.pop(INTERCEPT, None)
    own = [varying.pop(name) for name in list(varying) if "period_mean(" in name]
    if not (k := len(varying)):
        raise PanelDataError("The bar holds no slope to test. Put one there.")
    common = design.X.T[[name not in design.z_names for name in design.x_names]]
    columns = np.array([*varying.values(), *common, design.y])
    columns -= columns.mean(axis=1, keepdims=True)
    columns /= np.where(np.ptp(columns, axis=1), columns.std(axis=1), 1.0)[:, None]
    found = unit_statistics(
        np.column_stack([np.ones(design.n_rows), *(c - c.mean() for c in own)]),
        columns[:-1].T,
        columns[-1],
        design.starts,
        weights=design.weights,
        nobs=design.unit_nobs,
        keep="unit_E",
    )
    assert found.unit_E is not None
    E, df, counts = found.unit_E, found.within_df, found.counts

    usable = (df > k) & (E[-1, -1] > ROUNDING * counts)
    usable &= independent(E[:k, :k], counts[:, None], df).all(axis=1)
    report.warn_of_left_out(design.units, usable, "The homogeneity test")
    E, df = E[..., usable], df[usable]
    pooled = fit_within(E.sum(axis=2), found.between).contrast
    precisions = df / (pooled @ (pooled @ E))
    weighted = fit_within(E @ precisions, found.between * precisions.mean()).contrast

    scores = (weighted @ E[:k]).T[..., None]
    gaps = np.linalg.solve(np.moveaxis(E[:k, :k], 2, 0), scores)
    excess = (gaps * scores).sum(axis=(1, 2)) * precisions - k
    delta, adjusted = (
        float(np.sum(excess / np.sqrt(variance * len(df))))
        for variance in (2 * k, 2 * k * (df - k) / (df + 2))
    )
    pvalue, adjusted_pvalue = 2 * ndtr(-np.abs([delta, adjusted]))
    return SlopeHomogeneityTest(
        delta, float(pvalue), adjusted, float(adjusted_pvalue), tuple(varying)
    )
