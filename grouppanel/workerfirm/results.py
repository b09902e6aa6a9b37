"""The results of `WorkerFirmGFE`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel._typing import BoolArray, FloatArray, IntArray, Progress, Seed
from grouppanel.base.estimates import Estimates
from grouppanel.base.grouped import GroupedResults
from grouppanel.fixedeffects.hausman import Benchmark
from grouppanel.inference.clusters import Clusters
from grouppanel.inference.covariance import draws_covariance
from grouppanel.inference.wald import standard_errors
from grouppanel.panel import levels
from grouppanel.panel.rows import Rows
from grouppanel.panel.sweep import Levels
from grouppanel.panel.terms import INTERCEPT
from grouppanel.report.content import Report
from grouppanel.workerfirm import covariance, predict, report
from grouppanel.workerfirm.options import Options, Resample
from grouppanel.workerfirm.record import COMPONENTS, Fit
from grouppanel.workerfirm.solver.regression import fit_two_way, regress_with_firms


class WorkerFirmResults(GroupedResults):
    """A fitted `WorkerFirmGFE`.

    The units are the workers and the groups are of firms, in rising order of their
    effect. `params` holds the controls. `group_summary` describes workers by the group
    of their first firm. After ``method="fixed-effects"`` or ``"leave-out"`` every firm
    is a group, in the order of the firms' labels. Only the connected set is reported.

    Examples
    --------
    >>> import grouppanel as gp
    >>> jobs = gp.datasets.simulate_worker_firm(n_firms=50, n_movers=200)
    >>> formula = "lwage ~ (1 | worker) + (1 | firm)"
    >>> res = gp.WorkerFirmGFE.from_formula(formula, jobs, time="year").fit(n_groups=3)
    >>> res.group_params["firm_effect"].is_monotonic_increasing
    True
    """

    _fit: Fit
    _remedy = "The default method fits the controls with an effect for every firm."

    @property
    def decomposition(self) -> pd.Series:
        """The variance of wages, net of controls, by source.

        The entries are ``var_worker``, ``var_firm``, ``cov``, ``corr`` and
        ``var_resid``, bias-corrected if the fit was. See `decomposition_method`.
        """
        return self._components(self._fit.decomposition)

    @property
    def uncorrected_decomposition(self) -> pd.Series:
        """The decomposition before any correction, on the same sample."""
        return self._components(self._fit.uncorrected)

    @property
    def decomposition_method(self) -> str:
        """Which decomposition this is, and so of which wages.

        ``"leave-out"`` is of the rows of the leave-out set, and ``"groups"``, the
        default where mobility is thin, of all rows. ``"two-step"`` and
        ``"fixed-effects"`` are of each worker's first wage.
        """
        return report.decomposition_method(self._fit)

    @staticmethod
    def _components(values: FloatArray) -> pd.Series:
        return pd.Series(values, list(COMPONENTS), name="decomposition", copy=True)

    @property
    def groups(self) -> pd.Series:
        """Each firm's group."""
        nodes = self._fit.node_of_firm
        return pd.Series(nodes, self.model._firms, name="group")[nodes >= 0]

    @property
    def group_sizes(self) -> pd.Series:
        """The number of firms in each group."""
        return pd.Series(np.bincount(self.groups), self._group_index, name="firms")

    @property
    def group_workers(self) -> pd.DataFrame:
        """The workers who start in each group: their number, and their effects.

        The variance is net of the residual variance, and at least zero.
        """
        labels, fit = self._labels(), self._fit
        columns = {
            "workers": np.bincount(labels[labels >= 0], minlength=self.n_groups),
            "mean": fit.worker_mean,
            "variance": fit.worker_var,
        }
        return pd.DataFrame(columns, self._group_index, copy=True)

    @property
    def firm_effects(self) -> pd.Series:
        """Each firm's effect. The effects average zero over workers' first jobs."""
        groups = self.groups
        effects = self._fit.node_effects[groups.to_numpy()]
        return pd.Series(effects, groups.index, name="firm_effect")

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each worker's average wage net of firm effects and controls.

        These are noisy in a short panel: their variance exceeds ``var_worker``.
        """
        effects = predict.worker_effects(self.model._jobs, self._fit, self._fit.common)
        frame = pd.DataFrame({INTERCEPT: effects}, self._design.units)
        return frame[self._fit.connected]

    @property
    def selection(self) -> pd.DataFrame:
        """The classification loss of each number of groups tried, and its threshold."""
        fit = self._fit
        self._needs_groups("a number of groups to choose")
        threshold = fit.options.xi * fit.noise
        index = pd.Index(fit.groups_tried, name="n_groups")
        columns = {"loss": fit.losses, "threshold": threshold}
        return pd.DataFrame(columns, index, copy=True)

    @property
    def nobs(self) -> int:
        """The number of rows in the connected set."""
        return int(self._design.counts[self._fit.connected].sum())

    @property
    def n_units(self) -> int:
        """The number of workers in the connected set."""
        return int(self._fit.connected.sum())

    @property
    def n_movers(self) -> int:
        """The number of those workers who change firm."""
        return int((self.model._jobs.is_mover & self._fit.connected).sum())

    @property
    def n_firms(self) -> int:
        """The number of firms in the connected set."""
        return int((self._fit.node_of_firm >= 0).sum())

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted wage of each row of the connected set, in the input's order."""
        return self._connected_rows(self._fitted).rename("fitted")

    @property
    def resid(self) -> pd.Series:
        """The wage minus `fittedvalues`."""
        return self._connected_rows(self._design.y - self._fitted).rename("resid")

    def bootstrap(
        self,
        n_boot: int = 200,
        statistic: Callable[[Self], Any] | None = None,
        *,
        seed: Seed = 0,
        n_jobs: int = -1,
        progress: Progress = "auto",
    ) -> Estimates:
        """Classify and fit again on resamples of workers, in the same firms.

        `n_groups` and `decomposition_method` are held as they are. Repeating workers
        makes firms look noisier than they are, which moves all the draws one way, so
        the draws are centred on the estimates.

        Parameters
        ----------
        n_boot : int
            The number of resamples.
        statistic : callable, optional
            A function of a result that returns a number, an array or a Series. By
            default `params` and then `decomposition`.
        seed : int or Generator
        n_jobs : int
            The number of parallel tasks, which does not affect the result.
        progress : {"auto", True, False}

        Returns
        -------
        Estimates

        Examples
        --------
        >>> import grouppanel as gp
        >>> jobs = gp.datasets.simulate_worker_firm(n_firms=50, n_movers=200)
        >>> formula = "lwage ~ (1 | worker) + (1 | firm)"
        >>> res = gp.WorkerFirmGFE.from_formula(formula, jobs, time="year").fit()
        >>> errors = res.bootstrap(5).bse
        """
        raw = super().bootstrap(
            n_boot,
            statistic or _with_finite_corr,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        estimates = raw.params if statistic else _params_and_decomposition(self)
        draws = np.asarray(raw.draws)
        draws = draws - draws.mean(axis=0) + estimates.to_numpy()
        drawn = "clusters of workers" if self._design.clusters else "workers"
        note = (
            f"{len(draws):,} resamples of {drawn} in the same firms; percentile "
            "intervals of draws centred on the estimates."
        )
        cov = draws_covariance(draws)
        return Estimates(estimates, cov, "Bootstrap", draws=draws, notes=[note])

    # The hooks of the base classes.

    @cached_property
    def _clusters(self) -> Clusters:
        return Clusters.of(self._design).take_units(np.flatnonzero(self._fit.connected))

    @property
    def _is_fitted(self) -> BoolArray:
        return self._fit.connected[self._design.unit]

    @property
    def _has_groups(self) -> bool:
        return self._fit.options.groups_firms

    def _needs_groups(self, what: str) -> None:
        if not self._has_groups:
            raise PanelDataError(f"Only method='two-step' or 'auto' has {what}.")

    def _resample_options(self, units: IntArray) -> Options:
        count = self.n_groups if self._has_groups else None
        resample = Resample(units, self.decomposition_method)
        return replace(self._fit.options, n_groups=count, resample=resample)

    @property
    def _residual_df(self) -> float | None:
        if self._errors.is_legacy and self.cov_type == "cluster":
            return None
        n_nodes = self._fit.n_nodes_with_controls or self.n_groups
        sizes = self.nobs, self.n_units, len(self._fit.common), n_nodes
        return covariance.residual_df(*sizes) - levels.count_swept(self._design)

    def _starts(self) -> tuple[int | None, int | None]:
        return self._fit.n_starts, self._fit.n_starts_at_best

    @property
    def _is_checked_unasked(self) -> bool:
        return self._fit.options.method == "two-step" and super()._is_checked_unasked

    def _params_influence(self) -> FloatArray:
        fit, is_auto = self._fit, self._fit.options.method == "auto"
        jobs = self.model._jobs.take(fit.connected)
        _, residuals = fit_two_way(jobs, fit.node_of_firm, within_firms=is_auto)
        return residuals.influence()[:, self._shown]

    def _fixed_effects(self) -> Benchmark:
        """Return the controls' coefficients with an effect for every firm.

        The workers are this result's, whether or not movers connect their firms. A
        control that the effects absorb, alone or with others, gets NaN.
        """
        jobs = self.model._jobs.take(self._fit.connected)
        firms = regress_with_firms(jobs)
        absorbed = firms.flat_directions(jobs, ~firms.kept).any(axis=1)
        coef = np.where(absorbed, np.nan, firms.coef)
        values, count = pd.Series(coef, self._design.x_names), len(coef) + self.n_firms
        factor = covariance.jobs_factor(jobs, firms.node_of_firm, count)
        return Benchmark.unbiased(values, firms.influence(jobs), self._clusters, factor)

    def _coefficients(self) -> pd.Series:
        return pd.Series(self._fit.common, list(self._design.x_names), copy=True)

    def _covariance(self) -> FloatArray:
        p = len(self._fit.common)
        assert self._fit.cov is not None
        return self._fit.cov[:p, :p]

    def _joint_covariance(self) -> FloatArray:
        self._needs_groups("standard errors for the firm effects")
        assert self._fit.cov is not None
        return self._fit.cov

    def _varying_names(self) -> Sequence[str]:
        return ("firm_effect",)

    def _further_names(self) -> list[str]:
        return super()._further_names() if self._has_groups else []

    def _selection_curves(self) -> tuple[pd.DataFrame, int]:
        return self.selection, self.n_groups

    def _labels(self) -> IntArray:
        jobs = self.model._jobs
        return self._fit.node_of_firm[jobs.firm[jobs.first]]

    def _group_values(self) -> FloatArray:
        return self._fit.node_effects[:, None]

    def _group_errors(self) -> FloatArray:
        errors = standard_errors(self._joint_covariance())
        return errors[len(self._fit.common) :, None]

    def _predict(self, rows: Rows, theta: FloatArray, linear: bool) -> FloatArray:
        firm = rows.extra[self.model._assumptions.firm]
        absorbed = Levels.of(self._design, rows.extra)
        return predict.predict(self.model._jobs, self._fit, rows, firm, absorbed, theta)

    def _connected_rows(self, values: FloatArray) -> pd.Series:
        design = self._design
        used = np.repeat(self._fit.connected.astype(float), design.counts)
        return design.row_series(values)[design.row_series(used).to_numpy() > 0]

    def _new_rows(self, data: Any) -> tuple[Rows, Callable[[FloatArray], pd.Series]]:
        rows, label = super()._new_rows(data)
        return rows, self._connected_rows if data is None else label

    def _missing_error_notes(self) -> list[str]:
        if np.isfinite(self.params).all():
            return ["The rows are too few for these effects and for standard errors."]
        return super()._missing_error_notes()

    def _report(self, alpha: float) -> Report:
        groups = None
        if self._has_groups:
            workers = self.group_workers
            columns = {
                "Firms": self.group_sizes,
                "Workers": workers["workers"],
                "Firm effect": self._fit.node_effects,
                "Std. err.": self.group_bse["firm_effect"],
                "Worker mean": workers["mean"],
                "Worker var.": workers["variance"],
            }
            groups = pd.DataFrame(columns)
        firm = self.model._firms.name
        return report.report(self._design, self._fit, firm, self.n_movers, groups)


def _params_and_decomposition(results: WorkerFirmResults) -> pd.Series:
    parts = [results.params, results.decomposition]
    return pd.concat([part for part in parts if len(part)])


def _with_finite_corr(results: WorkerFirmResults) -> pd.Series:
    """Keep a resample whose corrected variance is not positive: corr is at a bound."""
    values = _params_and_decomposition(results)
    if results._fit.correction is not None:
        _, _, cov, corr, _ = results._fit.decomposition
        values.iloc[-2] = np.sign(cov) if np.isnan(corr) else np.clip(corr, -1, 1)
    return values
