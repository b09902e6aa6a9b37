"""The deviance (-2 log-likelihood) of the scaled panel, with beta at its GLS value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from grouppanel._typing import BoolArray, FloatArray
from grouppanel.mixed.kernels._passes import Pooled, solve_units
from grouppanel.mixed.record import Fit
from grouppanel.mixed.solver.blocks import cov_entries
from grouppanel.mixed.solver.panel import ScaledPanel
from grouppanel.panel.statistics import stacked_product
from grouppanel.panel.weighting import take


@dataclass(frozen=True)
class GLS:
    """Variance components, and the generalised least squares fit that they give."""

    factor: FloatArray  # (q, q) F, C-contiguous
    variances: FloatArray  # (N,) or, for one common variance, (1,)
    common: FloatArray  # (p,) beta
    root: FloatArray  # (p, p), with Phi = root root'
    deviance: float = np.inf  # where it is unknown, or rounding defeats GLS

    @classmethod
    def of(cls, panel: ScaledPanel, fit: Fit) -> Self:
        """Return a fit on the panel's scale, without its deviance."""
        solve, gap = np.linalg.solve, fit.common - panel.origin
        of_X = solve(panel.x_basis, np.column_stack([fit.common_root, gap]))
        return cls(
            factor=np.asarray(solve(panel.z_basis, fit.effects_root)),
            variances=fit.variances / panel.y_scale**2,
            common=of_X[:, -1],
            root=of_X[:, :-1],
        )

    @property
    def contrast(self) -> FloatArray:
        """The weights (-beta, 1) that turn W into the residuals r."""
        return np.append(-self.common, 1.0)

    @property
    def whitening(self) -> FloatArray:
        """The (k, k) matrix T such that W T = [X root, r]."""
        whitening = np.eye(len(self.common) + 1)
        whitening[:-1, :-1], whitening[:-1, -1] = self.root, -self.common
        return whitening

    def variances_of(self, batch: slice) -> FloatArray:
        """Return the error variance of each unit in a batch."""
        if len(self.variances) == 1:
            return np.full(batch.stop - batch.start, self.variances[0])
        return self.variances[batch]

    def solve(
        self, panel: ScaledPanel, batch: slice
    ) -> tuple[FloatArray, FloatArray, float]:
        """Return M^-1 and M^-1 C for a batch of units, and their sum of log det M."""
        R, C, s = panel.R[..., batch], panel.C[..., batch], self.variances_of(batch)
        inverse, solved = np.empty(R.shape), np.empty(C.shape)
        copies = take(panel.copies, batch)
        logdet = solve_units(R, C, self.factor, s, inverse, solved, copies)
        return inverse, solved, logdet


@dataclass(frozen=True)
class Deviance:
    """The objective for one panel.

    `has_variance` marks the units whose error variance is a parameter; the others' is
    held where it is. With None, one variance is common to all units.
    """

    panel: ScaledPanel
    restricted: bool
    has_variance: BoolArray | None = None

    @cached_property
    def df(self) -> float:
        """The number of observations that the likelihood counts."""
        return self.panel.total(self.panel.counts) - (
            self.panel.p if self.restricted else 0
        )

    @cached_property
    def within_df(self) -> FloatArray:
        """The rows outside the span of Z, in all of each unit's copies."""
        return self.panel.weighted(self.panel.within_df.astype(np.float64))

    def pooled(self) -> Pooled:
        """Return the kernel for one common variance. It sums a large panel in parts."""
        panel = self.panel

        def in_parts(*point: Any) -> FloatArray:
            parts = panel.map(lambda run: self._kernel(run).sum_units(*point), runs)
            return reduce(np.add, parts)

        runs = panel.long_batches()
        return self._kernel(slice(None), in_parts if len(runs) > 1 else None)

    def _kernel(
        self, units: slice, in_parts: Callable[..., FloatArray] | None = None
    ) -> Pooled:
        panel = self.panel
        return Pooled(
            panel.R[..., units],
            panel.C[..., units],
            panel.E,
            panel.counts[units],
            panel.within_df[units],
            take(panel.copies, units),
            cov_entries(panel.blocks),
            self.restricted,
            in_parts,
        )

    def at(self, factor: FloatArray, variances: FloatArray) -> GLS:
        """Evaluate the model, given each unit's variance."""
        panel, p = self.panel, self.panel.p
        unfitted = GLS(factor, variances, np.zeros(p), np.eye(p))
        gram = panel.sum_of_E(panel.weighted(1.0 / variances))
        deviance = self.df * np.log(2 * np.pi) + self.within_df @ np.log(variances)

        def of_batch(batch: slice) -> tuple[FloatArray, float]:
            _, solved, logdet = unfitted.solve(panel, batch)
            return stacked_product(
                panel.C[..., batch], panel.weighted(solved, batch)
            ), logdet

        for between, logdet in panel.map(of_batch):
            gram += between
            deviance += logdet
        try:
            lower = np.linalg.cholesky(gram)
        except np.linalg.LinAlgError:
            return unfitted
        root = np.linalg.inv(lower[:p, :p]).T
        deviance += lower[p, p] ** 2
        if self.restricted:
            deviance += 2 * np.log(lower.diagonal()[:p]).sum()
        return GLS(factor, variances, root @ lower[p, :p], root, float(deviance))
