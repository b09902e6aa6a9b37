"""The compiled passes and the eliminations, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.gfe.solver.curvature import Curvature
from grouppanel.gfe.solver.index import IndexStep
from grouppanel.gfe.solver.step import Solution
from grouppanel.inference.covariance import grouped_sandwich, inverse_information
from tests.gfe import twins
from tests.gfe.test_second_step import FAMILIES, PANEL
from tests.grouping.twins import dummies

LABELS = np.arange(150) % 4
POINT = np.random.default_rng(0).normal(size=26) / 4
SOLUTION = Solution(LABELS, POINT[:2], POINT[2:].reshape(4, 6), 0.0)


def step_and_twin(family):
    formula = f"{FAMILIES[family][0]} ~ x + size + (0 + C(t) + z | id)"
    model = gp.GFE.from_formula(
        formula, PANEL, time="t", family=family, offset="I(x / 5)"
    )
    design = model._design
    X, Z = (values - values.mean(axis=0) for values in (design.X, design.Z))
    columns = dummies(replace(design, X=X, Z=Z), LABELS)
    return IndexStep(design, model._family), twins.dense_terms(
        model._family, columns, design.y, design.offset, POINT, design.unit
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_the_likelihood_and_the_newton_step_agree_with_their_twin(family):
    step, (loglikes, scores, hessian) = step_and_twin(family)
    loglike, sums = step._sums(step.family.kernel, LABELS, POINT)
    assert loglike == pytest.approx(loglikes.sum())
    curvature = Curvature(*sums)
    assert_allclose(curvature.gradient, scores.sum(0))
    assert_allclose(curvature.newton_step(), np.linalg.solve(hessian, scores.sum(0)))
    inverse = inverse_information(curvature.system).of(np.eye(26))
    assert_allclose(inverse, np.linalg.inv(hessian), atol=1e-10)
    by_group = np.array(list(step.unit_loglikes(SOLUTION)))
    assert_allclose(by_group[LABELS, np.arange(150)], loglikes)


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_scores_agree_with_their_twin_in_any_batches(family, by_row):
    step, (_, scores, hessian) = step_and_twin(family)
    if not by_row:
        scores = np.add.reduceat(scores, step.design.starts[:-1])
    influence = np.linalg.solve(hessian, scores.T)
    _, equations = step.finish(SOLUTION)
    batches = np.split(np.random.default_rng(0).permutation(150), [1, 60])
    system = equations.system
    parts = [equations.scores(units, by_row).through(system) for units in batches]
    sandwich = grouped_sandwich(parts, system.loadings, 4).of(np.eye(26))
    assert_allclose(sandwich, influence @ influence.T, atol=1e-10)


def test_the_kernels_refuse_buffers_that_do_not_agree():
    step, _ = step_and_twin("logit")
    kernel, units, out = step.family.kernel, np.arange(150), np.zeros((150, 8))
    for call in (
        lambda: step._sums(kernel, LABELS + 1, POINT),
        lambda: step._sums(kernel, LABELS[1:], POINT),
        lambda: step.rows.scores(kernel, LABELS, POINT, units, True, out),
        lambda: step.rows.scores(kernel, LABELS, POINT, units + 1, False, out),
        lambda: step.rows.unit_loglikes(kernel, POINT[1:], np.zeros((4, 150))),
    ):
        with pytest.raises(ValueError, match="shapes"):
            call()
