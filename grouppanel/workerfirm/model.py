"""The model of wages with worker effects and grouped firm effects."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, warn
from grouppanel._typing import Progress, Seed
from grouppanel.base.model import Model, formula_design
from grouppanel.base.options import Run, check_errors
from grouppanel.panel.arrays import design_from_arrays
from grouppanel.panel.design import Design
from grouppanel.panel.sweep import Levels
from grouppanel.workerfirm import report
from grouppanel.workerfirm.estimate import estimate
from grouppanel.workerfirm.options import (
    Assumptions,
    Options,
    check_options,
    firm_column,
    with_controls,
)
from grouppanel.workerfirm.results import WorkerFirmResults
from grouppanel.workerfirm.solver.network import Jobs


class WorkerFirmGFE(Model):
    """Wages as the sum of a worker effect, a firm effect and controls.

    Few movers bias a decomposition with an effect for every firm. Grouping the firms by
    their wages pools the movers (Bonhomme, Lamadon and Manresa, 2017, section 7), and
    leaving out one match at a time estimates the bias (Kline, Saggio and Solvsten,
    2020).

    Parameters
    ----------
    endog : array_like
        Log wages, one row for each worker and period.
    exog : array_like or None
        Controls. A constant is absorbed by the worker effects.
    worker, firm, time : array_like
        Each row's worker, firm and period.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    weights, unit_weights : array_like, optional
        As in `from_formula`.

    Examples
    --------
    >>> import grouppanel as gp
    >>> jobs = gp.datasets.simulate_worker_firm(n_firms=50, n_movers=200)
    >>> model = gp.WorkerFirmGFE(jobs.lwage, None, jobs.worker, jobs.firm, jobs.year)
    >>> model.fit(n_groups=3).groups.shape
    (50,)
    """

    _assumptions: Assumptions

    def __init__(
        self,
        endog: Any,
        exog: Any,
        worker: Any,
        firm: Any,
        time: Any,
        *,
        missing: Literal["drop", "raise"] = "drop",
        weights: Any = None,
        unit_weights: Any = None,
    ) -> None:
        if firm is None:
            raise PanelDataError("firm must hold each row's firm, not None.")
        ones = np.ones(np.shape(endog)[:1])
        design = design_from_arrays(
            endog,
            exog,
            ones,
            worker,
            time,
            firm=firm,
            missing=missing,
            weights=weights,
            unit_weights=unit_weights,
        )
        (name,) = design.extra_names
        self._design, self._assumptions = with_controls(design), Assumptions(name)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        time: Any = None,
        time_step: Any = None,
        missing: Literal["drop", "raise"] = "drop",
        weights: Any = None,
        unit_weights: Any = None,
        absorb: str | Sequence[str] | None = None,
    ) -> Self:
        """Build the model from ``"lwage ~ controls + (1 | worker) + (1 | firm)"``.

        Parameters
        ----------
        formula : str
            The first bar names the worker, and the second the firm. Controls that do
            not change within workers are dropped with a warning.
        data : DataFrame
            One row for each worker and period.
        time : str, optional
            The column of periods. A (worker, time) index supplies it.
        time_step : optional
            The distance between periods, for lags, if it cannot be inferred.
        missing : {"drop", "raise"}
            What to do with incomplete rows.
        weights, unit_weights : str or array_like, optional
            Row weights, as in weighted least squares; and workers' sampling weights.
            The classification and the decomposition take both.
        absorb : str or list of str, optional
            Further fixed effects, such as ``"region:year + occupation"``. Like the
            controls, they are taken out of the wages that are decomposed.

        Examples
        --------
        >>> import grouppanel as gp
        >>> jobs = gp.datasets.simulate_worker_firm(n_firms=50, n_movers=200)
        >>> formula = "lwage ~ TimeEffects + (1 | worker) + (1 | firm)"
        >>> model = gp.WorkerFirmGFE.from_formula(formula, jobs, time="year")
        """
        firm = firm_column(formula)
        design = formula_design(
            formula,
            data,
            time=time,
            time_step=time_step,
            missing=missing,
            ids=(firm,),
            second_unit=True,
            weights=weights,
            unit_weights=unit_weights,
            absorb=absorb,
        )
        return cls._create(with_controls(design), Assumptions(firm))

    @property
    def _extra_for_predict(self) -> tuple[str, ...]:
        return (self._assumptions.firm,)

    @property
    def _firms(self) -> pd.Index:
        return self._design.extra_names[self._assumptions.firm]

    @cached_property
    def _jobs(self) -> Jobs:
        design = self._design
        firm = design.extra[self._assumptions.firm]
        return Jobs(
            design.y,
            design.X,
            design.starts,
            firm,
            len(self._firms),
            weights=design.weights,
            unit_weights=design.unit_weights,
            clusters=design.clusters,
            levels=Levels.of(design),
        )

    def _rebuilt(self, design: Design) -> Self:
        return self._create(with_controls(design), self._assumptions)

    def _retrained(self, design: Design) -> Self:
        raise PanelDataError("cross_validate does not apply to WorkerFirmGFE.")

    def fit(
        self,
        n_groups: int | Literal["auto"] = "auto",
        *,
        method: Literal["auto", "two-step", "fixed-effects", "leave-out"] = "auto",
        xi: float = 1.0,
        bias_correction: Literal["jackknife"] | None = None,
        cov_type: Literal["cluster", "nonrobust", "bootstrap"] = "cluster",
        cluster: Any = None,
        n_boot: int | None = None,
        convention: Literal["0.1"] | None = None,
        seed: Seed = 0,
        n_jobs: int = -1,
        progress: Progress = "auto",
    ) -> WorkerFirmResults:
        """Estimate the effects and decompose the variance of wages.

        Parameters
        ----------
        n_groups : "auto" or int
            The number of groups of firms. ``"auto"`` takes the fewest for which the
            classification loss is at most `xi` times its sampling noise.
        method : {"auto", "two-step", "fixed-effects", "leave-out"}
            ``"auto"`` groups the firms on their job spells, fits the controls with an
            effect for every firm, and reports the leave-out decomposition, or one from
            the groups if movers are too few. With a number of groups, a
            `bias_correction` or a `convention` it means ``"two-step"``, the estimator
            of Bonhomme, Lamadon and Manresa. ``"fixed-effects"`` gives every firm its
            own effect (Abowd, Kramarz and Margolis), on the largest set of firms that
            movers connect. ``"leave-out"`` does so on the set that stays connected
            without any one worker, and corrects the decomposition (Kline, Saggio and
            Solvsten).
        xi : float
            A smaller value chooses more groups.
        bias_correction : {None, "jackknife"}
            Correct the decomposition by fitting again on two random halves of every
            firm's workers.
        cov_type : {"cluster", "nonrobust", "bootstrap"}
            Clustered errors, those of the model, or those from resamples of clusters.
        cluster : str, list of two, or array_like, optional
            The clusters, such as the firm; by default the workers. Resamples need the
            workers nested in them.
        n_boot : int, optional
            Resamples for ``cov_type="bootstrap"``; 200 by default.
        convention : "0.1", optional
            Give the default method, the errors and the tests of that release.
        seed : int or Generator
        n_jobs : int
            The number of parallel tasks, which does not affect the result.
        progress : {"auto", True, False}

        Returns
        -------
        WorkerFirmResults

        Examples
        --------
        >>> import grouppanel as gp
        >>> jobs = gp.datasets.simulate_worker_firm(n_firms=50, n_movers=200)
        >>> formula = "lwage ~ (1 | worker) + (1 | firm)"
        >>> res = gp.WorkerFirmGFE.from_formula(formula, jobs, time="year").fit()
        >>> list(res.decomposition.index)
        ['var_worker', 'var_firm', 'cov', 'corr', 'var_resid']
        >>> res.decomposition_method
        'leave-out'
        """
        run = Run.checked(seed, n_jobs, progress)
        model = self._with_clusters(cluster)
        options = check_options(
            check_errors(cov_type, n_boot, convention, run, model._design),
            n_groups=n_groups,
            method=method,
            xi=xi,
            bias_correction=bias_correction,
        )
        return model._fit_with(options, run)

    def _estimate(self, options: Options, run: Run) -> WorkerFirmResults:
        identified, fit = estimate(self._jobs, options, run)
        model = self
        if not identified.all():
            kept = np.flatnonzero(identified).tolist()
            why = "the worker and firm effects"
            design = self._design.drop_collinear(kept, [0], why)
            model = self._create(design, self._assumptions)
        for message in report.warnings(model._design, fit):
            warn(message)
        return WorkerFirmResults(model, fit)
