"""Labels that are drawn afresh, against those that were sampled."""

from dataclasses import replace

import numpy as np
import pytest

import grouppanel as gp
from grouppanel.quasibayes.solver import memberships
from tests.quasibayes.exact import DATA, EDGES, PATHS, SLOPE, Squared
from tests.quasibayes.parts import SLOPES, quick

KNOWN = {0: "b", 2: "b", 5: "a"}
CASES = {
    "offset": ("y ~ w + (1 + x | id)", {"offset": "z"}),
    "period effects, EntityEffects": (f"{PATHS.formula} + EntityEffects", {}),
    "gmm": (SLOPE, {"loss": "gmm", "instruments": "z + w"}),
    "quantile": (SLOPE, {"loss": "quantile", "quantile": 0.3}),
    "poisson": ("count ~ (0 + x | id)", {"loss": "poisson"}),
    "likelihood": (SLOPE, {"loss": Squared()}),
    "known groups": (SLOPE, {"groups": KNOWN}),
    "graph": (SLOPE, {"graph": EDGES}),
    "graph, known groups": (SLOPE, {"graph": EDGES, "groups": KNOWN}),
}


def without_labels(results):
    return type(results)(results.model, replace(results._fit, labels=None))


def labels_of(results, units=None):
    model, fit = results.model, results._fit
    found = memberships.labelled_draws(model._design, model._assumptions, fit, units)
    return np.vstack([labels for _, labels in found])


@pytest.mark.parametrize("n_groups", [3, "auto"])
@pytest.mark.parametrize("name", CASES)
def test_fresh_labels_have_the_posterior_of_the_sampled_ones(name, n_groups):
    formula, assumed = CASES[name]
    assumed = assumed | {"time": "t", "correlated": False}
    if n_groups == "auto":
        assumed["n_groups_prior"] = [1, 1, 1]
    thin = 1 if name == "likelihood" else 4
    kept = quick(formula, DATA, assumed, n_groups=n_groups, draws=1000, thin=thin)
    fresh = without_labels(kept)
    # Two means of 2,000 draws differ with an error of 0.032 standard deviations.
    np.testing.assert_allclose(fresh.coclustering(), kept.coclustering(), atol=0.05)
    np.testing.assert_allclose(fresh._unit_errors(), kept._unit_errors(), rtol=0.2)
    means = fresh.posterior(lambda b, g: b[g]).params.to_numpy().reshape(7, -1)
    np.testing.assert_allclose(
        (means - kept.unit_params) / kept._unit_errors(), 0, atol=0.13
    )
    if "groups" in assumed:
        units = list(KNOWN)
        assert (labels_of(fresh)[:, units] == kept._fit.labels[:, units]).all()
    if n_groups == "auto":
        assert fresh.posterior(lambda b, g: len(set(g)) == len(b)).params.item() == 1


@pytest.mark.parametrize("name", ["gmm", "likelihood", "graph, known groups"])
def test_fresh_labels_depend_on_neither_batches_nor_company(name, monkeypatch):
    fresh = without_labels(quick(CASES[name][0], DATA, CASES[name][1]))
    whole, units = labels_of(fresh), np.array([6, 1, 1, 3])
    monkeypatch.setattr(memberships, "IN_MEMORY", 500)
    np.testing.assert_array_equal(labels_of(fresh, units), whole[:, units])


def test_fresh_labels_keep_the_ties_of_a_strong_graph():
    data = gp.datasets.simulate_grouped_slopes(60, 12, sigma=0.6)
    assumed = {"graph": [(0, 59), (1, 58)], "graph_strength": 5000}
    kept = quick(SLOPES, data, assumed)
    units = [0, 1, 58, 59]
    assert (
        labels_of(without_labels(kept))[:, units] == kept._fit.labels[:, units]
    ).all()
