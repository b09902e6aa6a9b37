"""A fit's standard errors and degrees of freedom, each computed on first use.

Each covariance of beta is found on the columns of X for which Phi = I. There a unit's
score X'V^-1 r is also its influence function. Mean group's covariance comes with its
estimates, from ``solver/regressions.py``.
"""

from functools import cached_property

import numpy as np

from grouppanel._errors import PanelDataError, warn
from grouppanel._parallel import single_threaded_blas
from grouppanel._typing import FloatArray
from grouppanel.inference.clusters import Clusters
from grouppanel.inference.covariance import cluster_factor, sandwich, transform
from grouppanel.inference.cr2 import CR2, ByUnit
from grouppanel.mixed import predict, report
from grouppanel.mixed.options import REGRESSIONS
from grouppanel.mixed.record import Fit
from grouppanel.mixed.solver import by_row, smallsample
from grouppanel.mixed.solver.blocks import cov_basis, free_entries
from grouppanel.mixed.solver.likelihood import GLS, Deviance
from grouppanel.mixed.solver.panel import ScaledPanel
from grouppanel.panel import levels
from grouppanel.panel.design import Design


class Inference:
    """What follows from a fit, in the user's units."""

    def __init__(self, panel: ScaledPanel, fit: Fit, design: Design) -> None:
        self._panel, self._fit, self._design = panel, fit, design
        self._clusters = Clusters.of(design)
        self._method, self._ddf = fit.options.method, fit.options.ddf
        self._gls = GLS.of(panel, fit)
        marks = fit.has_variance
        has_variance = marks if marks is not None and marks.any() else None
        self._deviance = Deviance(panel, self._method in ("reml", "em"), has_variance)

    @cached_property
    def _expected(self) -> smallsample.Uncertainty:
        with single_threaded_blas:
            return smallsample.expected_uncertainty(self._deviance, self._gls)

    @cached_property
    def _perturbations(self) -> smallsample.Perturbations:
        # EM does not end at a maximum, where the observed information would apply.
        if self._ddf == "satterthwaite" and self._method != "em":
            with single_threaded_blas:
                return smallsample.observed_perturbations(self._deviance, self._gls)
        return self._expected.perturbations

    @property
    def is_adjusted(self) -> bool:
        """Whether the covariance has Kenward and Roger's adjustment."""
        return (
            self._deviance.restricted
            and self._fit.options.errors.cov_type == "nonrobust"
            and self._ddf in ("kenward-roger", "swamy")
        )

    @property
    def is_identified(self) -> bool:
        """Whether the data tell every variance parameter from the others."""
        return self._method in REGRESSIONS or self._expected.identified

    @cached_property
    def covariance(self) -> FloatArray:
        """The covariance of beta that the options ask for."""
        if self._fit.options.errors.cov_type == "cr2":
            return self._bias_reduced.cov
        is_clustered = self._fit.options.errors.cov_type == "cluster"
        with single_threaded_blas:
            if self.is_adjusted:
                cov = smallsample.adjusted(self._deviance, self._gls, self._expected)
            elif is_clustered and self._method != "mg":
                cov = self._clustered()
            else:
                cov = np.eye(self._panel.p)
        cov = transform(self._fit.common_root, cov)
        return (cov + cov.T) / 2

    def _clustered(self) -> FloatArray:
        panel, gls, contrast = self._panel, self._gls, self._gls.contrast
        outside = panel.E_times(contrast) / gls.variances

        def of_batch(batch: slice) -> FloatArray:
            _, solved, _ = gls.solve(panel, batch)
            scores = np.einsum("qpn,qn->pn", panel.C[:, :-1, batch], contrast @ solved)
            scores += outside[:-1, batch]
            return panel.weighted(scores, batch).T @ gls.root

        design, clusters = self._design, self._clusters
        if clusters.crossing:
            cov = clusters.of_rows(by_row.scores(design, self._fit, self._precision()))
        elif clusters.columns:
            cov = clusters.of_units(np.vstack(list(panel.map(of_batch))))
        else:
            cov = sum(map(sandwich, panel.map(of_batch)), np.zeros((panel.p, panel.p)))
        return cov * cluster_factor(clusters.count, design.nobs, self._n_counted)

    @property
    def _n_counted(self) -> int:
        """The k of `cluster_factor`, less any effects that the clusters nest."""
        design, clusters = self._design, self._clusters
        if self._fit.options.errors.is_legacy:
            return 1  # which leaves N / (N - 1)
        count = self._panel.p - sum(n in design.x_names for n in design.dummies or ())
        if design.levels:
            outer = design.clusters.values() or [design.unit]
            count += levels.count(design.levels.values(), outer)
        if design.entity_effects and clusters.crossing and not clusters.nesting.columns:
            count += design.n_units
        return count

    def _precision(self) -> ByUnit:
        root = predict.effect_errors(self._panel, self._fit).root
        return by_row.precision(self._design, self._panel, self._fit, root)

    @cached_property
    def _bias_reduced(self) -> CR2:
        with single_threaded_blas:
            regression = by_row.regression(self._design, self._fit, self._precision())
            every = np.arange(self._panel.p)
            return CR2.of(regression, self._clusters.unit_codes(), every)

    def t_df(self, contrasts: FloatArray) -> FloatArray | None:
        """Return each contrast's degrees of freedom, or None for the normal."""
        if self._ddf == "normal":
            return None
        if self._ddf in ("cluster", "swamy"):
            return np.full(len(contrasts), self._clusters.count - 1.0)
        if self._fit.options.errors.cov_type == "cr2":
            return self._bias_reduced.t_df(contrasts)
        whitened = contrasts @ self._fit.common_root
        return smallsample.single_df(self._perturbations, whitened)

    def f_scaling(self, contrasts: FloatArray) -> tuple[float, float]:
        """Return the F statistic's multiplier and denominator degrees of freedom."""
        size, n_units = len(contrasts), self._clusters.count
        if self._ddf == "normal":
            return 1.0, np.inf
        if self._ddf == "cluster":
            return 1.0, n_units - 1
        if self._ddf == "swamy":
            if size >= n_units:
                raise PanelDataError(
                    f"ddf='swamy' cannot test {size} restrictions with {n_units} "
                    "units. Test fewer, or fit with another ddf."
                )
            return (n_units - size) / (n_units - 1), n_units - size
        if self._fit.options.errors.cov_type == "cr2":
            return self._bias_reduced.f_scaling(contrasts)
        whitened = contrasts @ self._fit.common_root
        if self._ddf == "kenward-roger":
            if scaling := smallsample.kenward_roger_df(self._perturbations, whitened):
                return scaling
            warn(report.NO_KENWARD_ROGER)
        return 1.0, smallsample.satterthwaite_df(self._perturbations, whitened)

    @cached_property
    def variance_errors(self) -> tuple[FloatArray, FloatArray]:
        """Standard errors for D (q, q) and for the error variances; NaN if none."""
        q, variances = self._panel.q, self._fit.variances
        is_sampled = self._panel.copies is not None  # so the model's errors do not hold
        if self._method in REGRESSIONS or is_sampled or not self.is_identified:
            return np.full((q, q), np.nan), np.full(len(variances), np.nan)
        basis, z_basis = cov_basis(self._panel.blocks), self._panel.z_basis
        slopes = z_basis @ basis.reshape(len(basis), q, q) @ z_basis.T
        of_cov = np.einsum("aij,ab,bij->ij", slopes, self._expected.of_cov, slopes)
        of_cov[free_entries(self._panel.blocks) == 0] = np.nan
        relative = self._expected.of_variances
        relative = np.where(relative > 0, relative, np.nan)
        return np.sqrt(of_cov), np.sqrt(relative) * variances
