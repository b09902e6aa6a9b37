"""The kernels against their twins, and their guards."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

import grouppanel as gp
from grouppanel.quasibayes.kernels import _sampler
from grouppanel.quasibayes.solver.chains import Chain, Start
from grouppanel.quasibayes.solver.priors import QUADRATIC_SD, log_partition_weights
from tests.quasibayes import parts, twins


@pytest.fixture(scope="module")
def results():
    return parts.quick(parts.SLOPES, gp.datasets.simulate_grouped_slopes(251))


def test_gibbs_sweeps_equal_the_twins(results):
    sampler = parts.sampler_of(results)
    start, rate = parts.start_and_rate(sampler)
    chain = Chain(sampler, start, rate, np.random.default_rng(0))
    ZZ, Zy = parts.working_products(results)
    precision, rng = np.eye(2) / QUADRATIC_SD**2, np.random.default_rng(0)
    expected, labels = twins.gibbs(ZZ, Zy, rate, precision, 1.0, start.effects, 50, rng)
    np.testing.assert_allclose(chain.sample(50).effects, expected, atol=1e-10)
    np.testing.assert_array_equal(chain.labels(), labels)


def test_drawing_by_strips_moves_as_drawing_in_turn_does():
    """A graph without edges leaves the posterior alone, and draws unit by unit."""
    data = gp.datasets.simulate_grouped_slopes(131, 3)
    sampler = parts.sampler_of(parts.quick(parts.SLOPES, data, n_groups="auto"))
    start, rate = parts.start_and_rate(sampler)
    found = []
    for graph in None, csr_array((131, 131)):
        partitions = replace(sampler.partitions, graph=graph)
        rng, labels = np.random.default_rng(0), np.empty((10_001, 131), np.uint8)
        chain = Chain(replace(sampler, partitions=partitions), start, rate, rng)
        draws = chain.sample(len(labels), labels)
        counts = (labels[:, :, None] == np.arange(draws.sizes.shape[1])).sum(axis=1)
        np.testing.assert_array_equal(draws.sizes, counts)
        together = labels[:, 1:] == labels[:, :-1]
        traces = [
            draws.n_groups[1:],
            draws.losses[1:],
            draws.sizes.max(axis=1)[1:],
            np.abs(np.diff(draws.sizes.max(axis=1))),
            (together[1:] != together[:-1]).mean(axis=1),
        ]
        found.append(np.column_stack(traces).reshape(20, -1, len(traces)).mean(axis=1))
    errors = np.sqrt(np.var(found, axis=1, ddof=1).sum(axis=0) / 20)
    gaps = np.subtract(*np.mean(found, axis=1))
    np.testing.assert_array_less(np.abs(gaps), 3.5 * errors)


@pytest.mark.parametrize("n_groups", [3, "auto"])
@pytest.mark.parametrize("kept", [0, 10**9])
def test_a_fit_does_not_depend_on_its_batches(n_groups, kept, monkeypatch):
    data = gp.datasets.simulate_grouped_slopes(30)
    whole = parts.quick(parts.SLOPES, data, n_groups=n_groups, thin=5)
    monkeypatch.setattr("grouppanel.quasibayes.estimate.IN_MEMORY", 7 * 30)
    monkeypatch.setattr(
        "grouppanel.quasibayes.estimate._MOST_LABELS_KEPT_UNASKED", kept
    )
    batched = parts.quick(parts.SLOPES, data, n_groups=n_groups, thin=5)
    for member in "group_params", "group_probs", "unit_params":
        assert getattr(batched, member).equals(getattr(whole, member))
    np.testing.assert_array_equal(batched._fit.draws.effects, whole._fit.draws.effects)
    np.testing.assert_array_equal(
        batched._fit.labels, whole._fit.labels if kept else None
    )


@pytest.mark.parametrize("loss", ["squared", "quantile", "logit", "probit", "poisson"])
def test_the_reported_loss_is_the_sum_over_rows(loss):
    wages = gp.datasets.load("wages").sample(1500, random_state=0)
    outcome = "lwage" if loss in ("squared", "quantile") else "union"
    formula = f"{outcome} ~ educ + (0 + married + C(year) | nr)"
    results = parts.quick(formula, wages, {"loss": loss, "time": "year"}, n_groups=2)
    design, draws = results.model._design, results._fit.draws
    effects = draws.effects[0, results._fit.labels[0, design.unit]]
    index = design.X @ draws.common[0] + effects[:, 0] * design.Z[:, 0]
    index += effects[np.arange(design.n_rows), 1 + design.period]
    if outcome == "union":
        expected = -results.model._family.derivatives(design.y, index).loglike.sum()
    else:
        errors = np.abs(design.y - index)
        expected = errors @ errors if loss == "squared" else errors.sum() / 2
    assert draws.losses[0] == pytest.approx(expected, rel=1e-8)


def test_sums_by_unit_equal_the_twins():
    rng = np.random.default_rng(0)
    labels = rng.integers(4, size=(20, 9), dtype=np.uint8)
    effects, matched = rng.normal(size=(20, 4, 2)), rng.integers(-1, 3, size=(20, 4))
    counts, totals = np.zeros((9, 3), dtype=np.intc), np.zeros((9, 2))
    _sampler.add_up_by_unit(labels, effects, matched, counts, totals)
    expected = twins.sums_by_unit(labels, effects, matched, 3)
    np.testing.assert_array_equal(counts, expected[0])
    np.testing.assert_allclose(totals, expected[1])


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(1, 5), st.integers(0, 1000))
def test_matching_finds_the_best_order(n_groups, seed):
    rng = np.random.default_rng(seed)
    points, pivot = rng.normal(size=(2, n_groups, 2))
    weights, order = rng.random(n_groups), np.empty((1, n_groups), dtype=np.intp)
    _sampler.match(points[None], weights[None], pivot, order)
    assert list(order[0]) == twins.best_order(points, weights, pivot)


def test_matching_survives_values_that_are_not_numbers():
    order = np.empty((1, 3), dtype=np.intp)
    _sampler.match(np.full((1, 3, 1), np.nan), np.ones((1, 3)), np.ones((3, 1)), order)
    assert sorted(order[0]) == [0, 1, 2]


def test_partition_weights_sum_to_one_over_all_partitions():
    from scipy.special import gammaln

    log_v = log_partition_weights(np.array([0.2, 0.0, 0.5, 0.3]), 0.7, 6)
    sizes = map(np.bincount, twins.partitions(6, 5))
    logs = [log_v[len(n)] + (gammaln(n + 0.7) - gammaln(0.7)).sum() for n in sizes]
    assert np.exp(logs).sum() == pytest.approx(1)


def test_kernels_refuse_buffers_that_do_not_fit(results):
    sampler, rng = parts.sampler_of(results), np.random.default_rng(0)
    start, _ = parts.start_and_rate(sampler)
    products = replace(sampler.loss.products, n_units=999)
    stray = replace(sampler.partitions, known=np.full(251, 7))
    small_graph = replace(sampler.partitions, graph=csr_array(np.eye(5)))
    labels, counts = np.full((1, 2), 3, dtype=np.uint8), np.zeros((2, 3), dtype=np.intc)
    effects, totals = np.ones((1, 3, 1)), np.ones((2, 1))
    matched = np.zeros((1, 3), dtype=np.intp)
    for call in (
        lambda: _sampler.QuadraticLoss(sampler.prior, 3, products),
        lambda: Chain(
            sampler, Start(np.zeros((4, 2)), start.common, np.ones(4)), 1, rng
        ),
        lambda: Chain(replace(sampler, partitions=stray), start, 1, rng),
        lambda: Chain(replace(sampler, partitions=small_graph), start, 1, rng),
        lambda: Chain(sampler, start, 1, rng).sample(1, labels),
        lambda: _sampler.add_up_by_unit(labels, effects, matched, counts, totals),
        lambda: _sampler.add_up_by_unit(
            0 * labels, effects, matched + 3, counts, totals
        ),
    ):
        with pytest.raises(ValueError, match="not match"):
            call()
