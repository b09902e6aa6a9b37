"""Classify the units, fit the groups, and repeat that on halves for the jackknife."""

from dataclasses import replace
from functools import partial

import numpy as np

from grouppanel._parallel import run_tasks
from grouppanel._typing import BoolArray
from grouppanel.base.options import Run
from grouppanel.families.adaptor import UserFamily
from grouppanel.gfe.covariance import covariance
from grouppanel.gfe.options import Options
from grouppanel.gfe.record import Fit, GroupFit
from grouppanel.gfe.solver.classify import Classifier, classify_on_each_moment
from grouppanel.gfe.solver.double import AdditiveStep
from grouppanel.gfe.solver.index import IndexStep
from grouppanel.gfe.solver.likelihood import LikelihoodStep
from grouppanel.gfe.solver.panel import Panel
from grouppanel.gfe.solver.step import SecondStep
from grouppanel.grouping.labels import reported_order


def estimate(panel: Panel, options: Options, run: Run) -> Fit:
    """Estimate the model. ``options.seed`` serves the panel, halves and resamples."""
    run = replace(run, seed=options.seed)
    fit = _two_steps(panel, options, run, options.errors.cov_type != "bootstrap")
    if not options.jackknife:
        return fit
    rows, weights = zip(*panel.halves(), strict=True)
    fit_half = partial(_fit_half, panel, options)
    halves = run_tasks(fit_half, rows, label="Half panels", **vars(run))
    return replace(
        fit,
        converged=all(each.converged for each in [fit, *halves]),
        halves=tuple(half.whole for half in halves),
        half_weights=weights,
    )


def _fit_half(
    panel: Panel, options: Options, rows: BoolArray, _rng: np.random.Generator
) -> Fit:
    half, units = panel.take_half(rows)
    options = options.for_units(units)
    options = replace(options, n_groups=min(options.n_groups, len(units)))
    return _two_steps(half, options, Run(options.seed), with_covariance=False)


def _two_steps(panel: Panel, options: Options, run: Run, with_covariance: bool) -> Fit:
    design, family = panel.absorbed, panel.family
    step: SecondStep
    if options.method == "double":
        labels, classification = classify_on_each_moment(panel.moments, options)
        step = AdditiveStep(design, family, labels, classification.classes)
    else:
        kind = LikelihoodStep if isinstance(family, UserFamily) else IndexStep
        step = kind(design, family)
        labels, classification = Classifier(panel, step, options, run).classify()

    solution = step.maximise(labels)
    fit, equations = step.finish(solution)
    ssr = abs(2 * solution.loglike) if family.is_least_squares else None
    if with_covariance:
        cov = covariance(panel, fit, equations, options.errors.cov_type, ssr)
        fit = replace(fit, covariance=cov)
    fit = _in_reported_order(panel, fit)
    llf = step.llf(solution)
    return Fit(options, classification, fit, llf, ssr, solution.converged)


def _in_reported_order(panel: Panel, fit: GroupFit) -> GroupFit:
    order = reported_order(panel.design, panel.effect_names, fit.effects)
    rows = np.append(np.arange(len(fit.common)), fit.places[order])
    if (cov := fit.covariance) is not None:
        cov = replace(cov, loadings=cov.loadings[rows], blocks=cov.blocks[order])
    return replace(
        fit,
        labels=np.argsort(order)[fit.labels],
        effects=fit.effects[order],
        unidentified=fit.unidentified[rows],
        infinite=fit.infinite[rows],
        confounded=fit.confounded[rows],
        covariance=cov,
    )
