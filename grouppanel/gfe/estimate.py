"""From a panel to a fit: by groups first, by fixed effects first, or as a mixture."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from grouppanel._parallel import run_tasks
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.base.options import Run
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.builtin import NegativeBinomial
from grouppanel.families.family import IndexFamily
from grouppanel.fixedeffects import instruments
from grouppanel.fixedeffects.estimate import FixedEffects, NoWithinVariation
from grouppanel.fixedeffects.index import IndexProfiler
from grouppanel.gfe import covariance
from grouppanel.gfe.options import WITHIN, Options
from grouppanel.gfe.predict import predict
from grouppanel.gfe.record import Classification, Fit, GroupFit, Within
from grouppanel.gfe.solver import within
from grouppanel.gfe.solver.absorbing import AbsorbingStep
from grouppanel.gfe.solver.classify import Classifier, classify_on_each_moment
from grouppanel.gfe.solver.double import AdditiveStep
from grouppanel.gfe.solver.first_stage import pooled_first_stage
from grouppanel.gfe.solver.index import IndexStep
from grouppanel.gfe.solver.instruments import EndogenousSlopesStep
from grouppanel.gfe.solver.likelihood import LikelihoodStep
from grouppanel.gfe.solver.panel import Panel
from grouppanel.gfe.solver.step import Equations, SecondStep, Solution
from grouppanel.grouping.labels import reported_order
from grouppanel.grouping.likelihood import GroupLikelihood
from grouppanel.grouping.membership import Terms
from grouppanel.grouping.mixture.search import PATIENCE, Effort, Search
from grouppanel.panel.rows import Rows

_MOST_TURNS, _MOST_CLASSIFICATIONS = 100, 5


class _TwoSteps(NamedTuple):
    """One panel's estimates, with its groups in the order in which they were found."""

    step: SecondStep
    classification: Classification
    solution: Solution
    fit: GroupFit
    equations: Equations


def estimate(panel: Panel, options: Options, run: Run) -> Fit:
    """Classify, then fit. ``options.seed`` serves the panel, halves and resamples."""
    run = replace(run, seed=options.seed)
    step, classification, solution, whole, equations = _two_steps(panel, options, run)
    ssr = abs(2 * solution.loglike) if panel.family.is_least_squares else None
    cov_type, own_cov = options.errors.cov_type, None
    if cov_type == "fixed-t":
        cov, own_cov = covariance.fixed_t(whole, step, solution, equations)
        whole = replace(whole, covariance=cov)
    elif cov_type != "bootstrap":
        cov = covariance.covariance(panel, whole, equations, cov_type, ssr)
        whole = replace(whole, covariance=cov)
    fit = Fit(
        options=options,
        classification=classification,
        whole=_in_reported_order(panel, whole),
        llf=step.llf(solution),
        ssr=ssr,
        converged=solution.converged,
        cov=own_cov,
        first_stage=_first_stage(panel, options, whole.labels),
    )
    if not options.jackknife:
        return fit
    rows, weights = zip(*panel.halves(), strict=True)
    fit_half = partial(_fit_half, panel, options)
    halves = run_tasks(fit_half, rows, label="Half panels", **vars(run))
    fit = replace(
        fit,
        converged=fit.converged and all(half.converged for half in halves),
        halves=tuple(half.fit for half in halves),
        half_weights=weights,
    )
    if cov_type == "bootstrap" or options.errors.is_legacy:
        return fit
    influence = covariance.coefficient_influence(whole, equations)
    of_halves = [
        (w, h.units, h.influence) for w, h in zip(weights, halves, strict=True)
    ]
    return replace(fit, cov=covariance.jackknifed(panel, fit, influence, of_halves))


class _Half(NamedTuple):
    fit: GroupFit
    converged: bool
    units: IntArray
    influence: covariance.Influence


def _fit_half(
    panel: Panel, options: Options, rows: BoolArray, _rng: np.random.Generator
) -> _Half:
    half, units = panel.take_half(rows)
    found = _two_steps(half, _options_for_half(options, units), Run(options.seed))
    influence = covariance.coefficient_influence(found.fit, found.equations)
    fit = _in_reported_order(half, found.fit)
    return _Half(fit, found.solution.converged, units, influence)


def _options_for_half(options: Options, units: IntArray) -> Options:
    return replace(options.for_units(units), n_groups=min(options.n_groups, len(units)))


def _second_step(
    panel: Panel, labels: IntArray | None, classes: IntArray | None
) -> SecondStep:
    if classes is not None and labels is not None:
        return AdditiveStep(panel.absorbed, panel.family, labels, classes)
    design, family = panel.design, panel.family
    if isinstance(family, UserFamily):
        return LikelihoodStep(panel.absorbed, family)
    assert isinstance(family, IndexFamily)
    if labels is not None and instruments.has_endogenous_slopes(design):
        return EndogenousSlopesStep(design, family, labels)
    if instruments.endogenous(design):
        design = instruments.second_stage(design, labels)
    if design.sweeps_levels:
        return AbsorbingStep(design, family)
    return IndexStep(
        panel.absorbed if design is panel.design else design.absorbed(), family
    )


def _first_stage(
    panel: Panel, options: Options, groups: IntArray | None
) -> dict[str, float]:
    """Return the instruments' F statistics, beside groups' or units' effects."""
    design, cov_type = panel.design, options.errors.cov_type
    if not instruments.endogenous(design):
        return {}
    n_effects = len(panel.effect_names) * (1 if groups is None else groups.max() + 1)
    if instruments.has_endogenous_slopes(design):
        (design, first), n_effects = pooled_first_stage(design), 1
    else:
        first = instruments.FirstStage.of(design, groups)
    if cov_type not in ("nonrobust", "robust"):
        cov_type = "cluster"
    else:
        n_effects *= design.n_units if groups is None else 1
        n_effects += design.n_units * design.entity_effects
    statistics = first.f_statistics(design, cov_type, n_effects)
    return dict(zip(instruments.endogenous(design), statistics.tolist(), strict=True))


def _two_steps(panel: Panel, options: Options, run: Run) -> _TwoSteps:
    if options.method == "double":
        labels, classification = classify_on_each_moment(panel.moments, options)
        step = _second_step(panel, labels, classification.classes)
    else:
        step = _second_step(panel.to_classify, None, None)
        classifier = Classifier(panel.to_classify, step, options, run)
        labels, classification = classifier.classify()
        if panel.to_classify is not panel:
            step = _second_step(panel, labels, None)
    solution = step.maximise(labels)
    return _TwoSteps(step, classification, solution, *step.finish(solution))


def equations(panel: Panel, fit: Fit) -> list[tuple[GroupFit, Equations]]:
    """Return the whole panel's estimates and then any halves', with their equations.

    A record does not keep those, so the groups are fitted again.
    """
    found = [
        (fit.whole, _refit(panel, fit.whole.labels, fit.classification.classes)[1])
    ]
    for estimates, (rows, _) in zip(
        fit.halves, panel.halves() if fit.halves else [], strict=True
    ):
        half, units = panel.take_half(rows)
        classes = None
        if fit.options.method == "double":
            options = _options_for_half(fit.options, units)
            classes = classify_on_each_moment(half.moments, options)[1].classes
        found.append((estimates, _refit(half, estimates.labels, classes)[1]))
    return found


def _refit(
    panel: Panel, labels: IntArray, classes: IntArray | None
) -> tuple[GroupFit, Equations]:
    step = _second_step(panel, labels, classes)
    return step.finish(step.maximise(labels))


def dispersion(panel: Panel, options: Options, run: Run) -> float:
    """Return the negative binomial's, by taking turns with the other parameters.

    They hardly depend on it, so few turns are needed, and their errors take it as
    known.
    """
    family, design, run = panel.family, panel.design, replace(run, seed=options.seed)
    assert isinstance(family, NegativeBinomial)

    def given_units(family: NegativeBinomial) -> NegativeBinomial:
        solution = FixedEffects(design, family).plain
        profiler, profile = solution.profiler, solution.profile
        assert isinstance(profiler, IndexProfiler)
        leverages = profiler.leverages(profile) if options.chose_correction else None
        return family.fitted_to(design, profiler.index(profile), leverages)

    def given_groups(found: _TwoSteps, family: NegativeBinomial) -> NegativeBinomial:
        moved = replace(panel, family=family)
        fit, _ = _refit(moved, found.fit.labels, found.classification.classes)
        return family.fitted_to(design, predict(moved, fit, Rows.of(design), True))

    if options.method in WITHIN:
        return _settled(given_units, family).dispersion
    may_move = (
        options.method == "joint" or options.iterate or options.selection == "bic"
    )
    for _ in range(_MOST_CLASSIFICATIONS if may_move else 1):
        before, found = family, _two_steps(replace(panel, family=family), options, run)
        family = _settled(partial(given_groups, found), family)
        if math.isclose(family.dispersion, before.dispersion, rel_tol=1e-5):
            break
    return family.dispersion


def _settled(
    turn: Callable[[NegativeBinomial], NegativeBinomial], family: NegativeBinomial
) -> NegativeBinomial:
    for _ in range(_MOST_TURNS):
        before, family = family, turn(family)
        if math.isclose(family.dispersion, before.dispersion, rel_tol=1e-8):
            break
    return family


def fixed_effects(panel: Panel, options: Options) -> FixedEffects:
    """Return the estimator with an effect for every unit, and its correction."""
    return FixedEffects(
        panel.design, panel.family, options.correction, options.chose_correction
    )


def estimate_within(
    panel: Panel, options: Options, run: Run, effects: FixedEffects
) -> Fit:
    """Fit an effect for every unit, and then any groups of those effects."""
    run, cov_type = replace(run, seed=options.seed), options.errors.cov_type
    if options.chose_correction and effects.plain.residual_df < 1:
        raise NoWithinVariation("An effect for every unit would fit every row exactly.")
    solution, coefficients = effects.solution, effects.coefficients
    p, has_cov = len(solution.profile.common), cov_type != "bootstrap"
    cov = effects.covariance(coefficients, cov_type) if has_cov else None
    moments, converged = within.effect_moments(panel, solution), effects.converged
    if options.method == "fixed-effects":
        groups, classification = within.unit_fit(solution, has_cov), Classification()
        loglike, llf = solution.profile.loglike, solution.profiler.llf(solution.profile)
    else:
        step = within.step_given_common(panel, solution)
        classifier = Classifier(panel, step, options, run, moments)
        labels, classification = classifier.classify()
        found = step.maximise(labels)
        groups, equations = step.finish(found)
        loglike, llf = found.loglike, step.llf(found)
        converged &= found.converged
        if has_cov:
            ssr = abs(2 * loglike) if panel.family.is_least_squares else None
            kind = "cluster" if cov_type == "cr2" else cov_type
            own = covariance.covariance(panel, groups, equations, kind, ssr)
            groups = replace(groups, covariance=own)
    of_common = None if cov is None else cov[:p, :p]
    whole = within.with_common(groups, solution, coefficients.values[:p], of_common)
    return Fit(
        options=options,
        classification=classification,
        whole=_in_reported_order(panel, whole),
        llf=llf,
        ssr=abs(2 * loglike) if panel.family.is_least_squares else None,
        converged=converged,
        cov=cov,
        within=_within_record(effects, moments.values),
        first_stage=_first_stage(panel, options, None),
    )


def _within_record(effects: FixedEffects, moments: FloatArray) -> Within:
    solution, order = effects.solution, effects.solution.profile.geometry.order
    integrated = np.zeros(len(order), dtype=bool)
    if solution.normal is not None:
        integrated = solution.normal[2]
    # In a nonlinear model the uncorrected averages would cost another quadrature.
    is_cheap = effects.correction is None or not solution.is_nonlinear
    return Within(
        coefficients=effects.coefficients.values,
        uncorrected=effects.plain.coefficients.values if is_cheap else None,
        moments=moments,
        residual_df=effects.plain.residual_df,
        between=solution.profile.geometry.is_aliased,
        n_estimated=solution.estimated.sum(axis=0)[order],
        n_trimmed=solution.trimmed.sum(axis=0)[order],
        n_diverging=int(solution.profile.diverging.any(axis=1).sum()),
        integrated=integrated[order],
        uncorrectable=effects.uncorrectable,
        remaining_bias=effects.remaining_bias,
        effective_units=effects.effective_units,
        is_iterated=effects.is_iterated,
        correction_failed=effects.correction_failed,
    )


def estimate_mixture(
    likelihood: GroupLikelihood, terms: Terms, options: Options, run: Run
) -> Fit:
    """Maximise the likelihood with the groups summed out."""
    design, most = likelihood.design, options.n_groups
    run, effort = replace(run, seed=options.seed), Effort(options.n_starts)
    search = Search(likelihood, terms, most, effort, **vars(run))
    if options.selection == "given":
        found, mixture = search.given(most)
    else:
        patience = most if options.tries_all else PATIENCE
        found, mixture = search.select(options.selection, most, patience)
    common, effects = likelihood.coefficients(found.working)
    labels = mixture.probabilities.argmax(axis=1)
    none = np.zeros(len(common) + effects.size, dtype=bool)
    whole = GroupFit(labels, common, effects, len(none), none, none, none)
    variances = likelihood.error_variances(found.working)
    n_free = design.nobs - design.entity_effects * design.n_units
    return Fit(
        options=options,
        classification=Classification(mixture.selection),
        whole=replace(whole, unit_weights=design.unit_weights),
        llf=mixture.criterion("llf"),
        ssr=None if variances is None else float(n_free * variances[0]),
        converged=found.converged,
        mixture=mixture,
    )


def _in_reported_order(panel: Panel, fit: GroupFit) -> GroupFit:
    order = reported_order(panel.design, panel.effect_names, fit.effects)
    rows = np.append(np.arange(len(fit.common)), fit.places[order])
    if (cov := fit.covariance) is not None:
        blocks = cov.blocks[order] if len(cov.blocks) else cov.blocks
        cov = replace(cov, loadings=cov.loadings[rows], blocks=blocks)
    return replace(
        fit,
        labels=np.argsort(order)[fit.labels],
        effects=fit.effects[order],
        unidentified=fit.unidentified[rows],
        infinite=fit.infinite[rows],
        confounded=fit.confounded[rows],
        covariance=cov,
    )
