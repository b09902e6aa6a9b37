"""What must not change a result, and what must, in every class and family."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from tests.base.models import MODELS, options_of
from tests.common import quietly
from tests.figures import labels, numbers, read, read_all

ONE_OF_EACH_CLASS = [name for name in MODELS if "-" not in name]
SLOPES = ["x", "w"]  # x varies across units in most models, and w is common


class Recoding(NamedTuple):
    """The same panel, written down in another way."""

    apply: Callable
    factors: np.ndarray = np.ones(2)  # by which x and w were multiplied


def relabel(data):
    """Give the units, and any firms, names that sort in the opposite order."""
    names = data.filter(["id", "firm"]).rsub(9000).astype(str).radd("unit ")
    return data.assign(**names)


def rescaled(x, w):
    return Recoding(lambda d: d.assign(x=d.x * x, w=d.w * w), np.array([x, w]))


RECODINGS = {
    "shuffled": Recoding(lambda data: data.sample(frac=1, random_state=0)),
    "relabelled": Recoding(relabel),
    # As far from zero as an age, and as a calendar year.
    "shifted": Recoding(lambda data: data.assign(x=data.x + 50, w=data.w + 2000)),
    "large x": rescaled(1e6, 1e-6),
    "small x": rescaled(1e-6, 1e6),
}
# A sampler hands its random numbers to the units in the order of their labels.
OTHER_DRAWS = [(name, "relabelled") for name in MODELS if "quasibayes" in name]
SAME_DRAWS = [
    (model, recoding)
    for recoding in RECODINGS
    # To save time: "large x" already gives every family a large and a small regressor.
    for model in (ONE_OF_EACH_CLASS if recoding == "small x" else MODELS)
    if (model, recoding) not in OTHER_DRAWS
]

# Defects, each with its cause. A mended one fails the suite until it is taken out.
DIFFERENCES = "numerical derivatives along the axes lose a regressor far from zero"
DRIFT = "the chain of a Likelihood drifts, though within its Monte Carlo error"
WRONG_ERRORS = {
    ("gfe-likelihood", "shifted"): DIFFERENCES,
    ("gre-likelihood", "shifted"): DIFFERENCES,
}
DRIFTING = [("quasibayes-likelihood", r) for r in ("shifted", "large x")]
WRONG_ESTIMATES = {("gre-likelihood", "shifted"): DIFFERENCES}
WRONG_ESTIMATES |= dict.fromkeys(DRIFTING, DRIFT)


def same_draws(failures, leaving_out=()):
    """Parametrise by model and recoding, expecting these failures for their reasons."""
    raises = AssertionError, RuntimeWarning
    marks = {
        pair: pytest.mark.xfail(reason=reason, raises=raises, strict=True)
        for pair, reason in failures.items()
    }
    pairs = [
        pytest.param(*pair, marks=marks.get(pair, ()))
        for pair in SAME_DRAWS
        if pair not in leaving_out
    ]
    return pytest.mark.parametrize(("model", "recoding"), pairs)


@cache
def fitted(model, recoding=None):
    data = MODELS[model].data
    return MODELS[model].fit(RECODINGS[recoding].apply(data) if recoding else data)


@cache
def margins(model, recoding=None):
    with quietly():
        return fitted(model, recoding).get_margeff(variables=SLOPES)


def partition(res, data):
    """Number each row's group by first appearance, as recoding can reorder groups."""
    return pd.factorize(data[res.groups.index.name].map(res.groups))[0]


@same_draws(WRONG_ESTIMATES)
def test_recoding_keeps_the_estimates(model, recoding):
    found, expected = fitted(model, recoding), fitted(model)
    recode, factors = RECODINGS[recoding]
    assert_allclose(found.params[SLOPES] * factors, expected.params[SLOPES], 1e-5)
    assert_allclose(found.fittedvalues.sort_index(), expected.fittedvalues, 1e-5, 1e-6)
    assert_allclose(
        margins(model, recoding).params * factors, margins(model).params, 1e-5
    )
    if isinstance(expected, gp.GroupedResults):
        data = MODELS[model].data
        recoded = recode(data).sort_index()
        assert partition(found, recoded).tolist() == partition(expected, data).tolist()


# A drifting chain's errors are held to their Monte Carlo error below.
@same_draws(WRONG_ERRORS, leaving_out=DRIFTING)
def test_recoding_keeps_the_errors(model, recoding):
    found, expected = fitted(model, recoding), fitted(model)
    factors = RECODINGS[recoding].factors
    assert_allclose(found.bse[SLOPES] * factors, expected.bse[SLOPES], 1e-4)


@same_draws(WRONG_ERRORS, leaving_out=DRIFTING)
def test_recoding_keeps_the_errors_of_margins(model, recoding):
    factors = RECODINGS[recoding].factors
    assert_allclose(margins(model, recoding).bse * factors, margins(model).bse, 1e-4)


@pytest.mark.parametrize(("model", "recoding"), OTHER_DRAWS + DRIFTING)
def test_recoding_keeps_a_posterior_to_its_monte_carlo_error(model, recoding):
    found, expected = fitted(model, recoding), fitted(model)
    noise = np.sqrt(sum(1 / r.diagnostics.ess_bulk[SLOPES] for r in (found, expected)))
    factors, errors = RECODINGS[recoding].factors, expected.bse[SLOPES]
    moved = (found.params[SLOPES] * factors - expected.params[SLOPES]) / errors
    stretched = np.log(found.bse[SLOPES] * factors / errors)
    assert (moved.abs() < 4 * noise).all()
    assert (stretched.abs() < 4 * noise / np.sqrt(2)).all()


@cache
def with_transforms(model):
    """Fit a term that learns from the fitted rows, and must not from new ones."""
    return MODELS[model].fit(more_terms="center(x):lag(w)")


@pytest.mark.parametrize("model", MODELS)
def test_rows_are_predicted_alike_alone_and_together(model):
    res, data = with_transforms(model), MODELS[model].data
    known = data.loc[res.resid.index[[40, 0, 1, 17]]]
    assert_allclose(res.predict(known), res.fittedvalues[known.index], 1e-9)
    rows = known.assign(x=known.x + 3)
    alone = [res.predict(rows.loc[[row]]).item() for row in rows.index]
    assert_allclose(res.predict(rows), alone, 1e-9, equal_nan=False)


@pytest.mark.parametrize("model", MODELS)
def test_new_units_are_predicted_alike_alone_and_among_known_ones(model):
    res, data = fitted(model), MODELS[model].data
    rows = data.iloc[[40, 0, 1, 17]]
    rows = rows.assign(id=rows.id.where([True, False, True, False], -1 - rows.index))
    alone = [res.predict(rows.loc[[row]]).item() for row in rows.index]
    assert_allclose(res.predict(rows), alone, 1e-9, equal_nan=False)


@pytest.mark.parametrize("model", MODELS)
def test_a_loaded_result_gives_every_figure_again(model):
    res, rows = with_transforms(model), MODELS[model].data[7:10]
    res.save("fit.gp")
    loaded = gp.load("fit.gp", likelihood=MODELS[model].likelihood)
    with quietly():
        expected = read_all(res, rows)
        found = read(loaded, rows, expected)
        assert str(loaded.summary()) == str(res.summary())
    assert {"params", "bse", "predict", "margeff", "margeff.bse"} <= expected.keys()
    for name, figure in expected.items():
        assert labels(found[name]) == labels(figure), name
        assert_allclose(
            numbers(found[name]), numbers(figure), 1e-7, 1e-11, err_msg=name
        )


def trial(model, value, **setting):
    """Describe a value for an option, and the model and other options that it needs."""
    return model, value, setting


def trials_of_time(model):
    lagged = {"more_terms": "lag(x)"}
    return {
        "time": trial(model, "backwards", **lagged),
        "time_step": trial(model, 2, **lagged),
    }


def trials_of_the_bootstrap(model):
    return {
        "n_boot": trial(model, 4, cov_type="bootstrap", n_boot=3),
        "seed": trial(model, 1, cov_type="bootstrap", n_boot=3),
    }


def trials_of_weights_and_clusters(model, **for_clusters):
    data = MODELS[model].data
    return {
        "weights": trial(model, "extra"),
        "unit_weights": trial(model, 1 + data.id % 3),
        "absorb": trial(model, "year"),
        "cluster": trial(model, data.id // 4, **for_clusters),
    }


TRIES = 1 + MODELS["gfe"].data.year % 3
CALIBRATED = {"learning_rate": "calibrate", "n_boot": 10}
UNSURE = {"learning_rate": 0.05}  # so that the prior on memberships matters
CHAIN = [(unit, unit + 1) for unit in range(1, 40)]
TRIALS = {
    "MixedCoefREML": {
        **trials_of_time("mixed"),
        **trials_of_weights_and_clusters("mixed"),
        **trials_of_the_bootstrap("mixed"),
        "variance": trial("mixed", "unit"),
        "correlated": trial("mixed", True),
        "method": trial("mixed", "ml"),
        "ddf": trial("mixed", "normal"),
        "cov_type": trial("mixed", "cluster"),
        "swamy_cov": trial("mixed", "consistent", method="swamy"),
        "tol": trial("mixed", 10.0),
        "max_iter": trial("mixed", 1),
    },
    "GFE": {
        **trials_of_time("gfe"),
        **trials_of_weights_and_clusters("gfe"),
        "trials": trial("gfe-logit", TRIES),
        "instruments": trial("gfe", "z + w"),
        **trials_of_the_bootstrap("gfe"),
        "family": trial("gfe-logit", "probit"),
        "moments": trial("gfe", "w"),
        "membership": trial("gfe", "unit_mean(w)", method="mixture", n_groups=3),
        "offset": trial("gfe", "extra"),
        "exposure": trial("gfe-poisson", "extra"),
        "n_groups": trial("gfe", 3),
        "method": trial("gfe", "joint", n_groups=4),
        "xi": trial("gfe", 0.3, n_groups="auto", method="two-step"),
        "iterate": trial("gfe", 2, n_groups=4),
        "bias_correction": trial("gfe", "jackknife"),
        "groups": trial("gfe", "kind"),
        "cov_type": trial("gfe", "nonrobust"),
        "max_groups": trial("gfe", 1, n_groups="bic"),
        "n_starts": trial("gfe", 1, n_groups=9),
    },
    "GRE": {
        **trials_of_time("gre"),
        **trials_of_weights_and_clusters("gre"),
        "trials": trial("gre-logit", TRIES),
        **trials_of_the_bootstrap("gre"),
        "family": trial("gre-logit", "probit"),
        "prior": trial("gre-poisson-gamma", "normal"),
        "cov": trial("gre", "diagonal"),
        "mean": trial("gre", "constant", bars="(0 + C(year) | id)", cov="iid"),
        "variance": trial("gre", "group"),
        "correlated": trial("gre", True),
        "membership": trial("gre", "unit_mean(w)", method="mixture"),
        "offset": trial("gre", "extra"),
        "exposure": trial("gre-poisson", "extra"),
        "event": trial("gre-weibull", "ended"),
        "threshold": trial("gre-pareto", 1.5),
        "n_groups": trial("gre", 3),
        "max_groups": trial("gre", 1, n_groups="bic"),
        "method": trial("gre", "vb"),
        "approx": trial("gre-logit", "laplace", n_groups=1, n_points=None),
        "n_points": trial("gre-logit", 2, n_groups=1),
        "n_starts": trial("gre-poisson-gamma", 20, n_groups=5, n_starts=1),
        "groups": trial("gre", {i: i <= 20 for i in range(1, 41)}, n_starts=None),
        "cov_type": trial("gre", "hessian"),
        "concentration": trial("gre", 50.0, method="vb", n_groups=3),
        "max_iter": trial("gre", 1),
        "seed": trial("gre-poisson-gamma", 1, n_groups=5, n_starts=2),
    },
    "QuasiBayesGrouped": {
        **trials_of_time("quasibayes"),
        **trials_of_weights_and_clusters("quasibayes", **CALIBRATED),
        "trials": trial("quasibayes-logit", TRIES),
        "loss": trial("quasibayes-logit", "probit"),
        "quantile": trial("quasibayes-quantile", 0.8),
        "instruments": trial("quasibayes-gmm", "x + w"),
        "prior_mean": trial("quasibayes", 5.0, prior_cov=0.1),
        "prior_cov": trial("quasibayes", 0.1),
        "concentration": trial("quasibayes", 50.0, **UNSURE),
        "n_groups_prior": trial("quasibayes", [0, 0, 1], n_groups="auto"),
        "groups": trial("quasibayes", "kind", **UNSURE),
        "correlated": trial("quasibayes", True),
        "membership": trial("quasibayes", "unit_mean(w)", **UNSURE),
        "graph": trial("quasibayes", CHAIN, **UNSURE),
        "graph_strength": trial("quasibayes", 3.0, graph=CHAIN, **UNSURE),
        "offset": trial("quasibayes", "extra"),
        "exposure": trial("quasibayes-poisson", "extra"),
        "n_groups": trial("quasibayes", 3),
        "learning_rate": trial("quasibayes", 1.0),
        "target": trial("quasibayes", "average", **CALIBRATED),
        "max_groups": trial("quasibayes", 1, n_groups="auto"),
        "draws": trial("quasibayes", 150),
        "burn": trial("quasibayes", 20),
        "thin": trial("quasibayes", 2),
        "chains": trial("quasibayes", 3),
        "n_boot": trial("quasibayes", 30, **CALIBRATED),
        "alpha": trial("quasibayes", 0.5, **CALIBRATED),
        "seed": trial("quasibayes", 1),
    },
    "WorkerFirmGFE": {
        **trials_of_time("workerfirm"),
        **trials_of_weights_and_clusters("workerfirm"),
        **trials_of_the_bootstrap("workerfirm"),
        "cov_type": trial("workerfirm", "nonrobust"),
        "n_groups": trial("workerfirm", 7),
        "method": trial("workerfirm", "fixed-effects"),
        "xi": trial("workerfirm", 0.1),
        "bias_correction": trial("workerfirm", "jackknife"),
        "seed": trial("workerfirm", 1, bias_correction="jackknife"),
    },
}
# These change no result, by design.
NEUTRAL = {"n_jobs": 2, "progress": True}
# What these change is no figure, so each has a test of its own below.
TESTED_APART = {"missing", "keep_labels", "convention"}
# Whether these apply depends on the family, so they are tried on every model.
BY_FAMILY = {
    "offset": "extra",
    "exposure": "extra",
    "event": "ended",
    "threshold": 1.5,
    "variance": "group",
    "quantile": 0.8,
    "instruments": "I(x**3) + w",
}


def accepted(model):
    cls = MODELS[model].cls
    return options_of(cls.from_formula) | options_of(cls.fit)


def main_figures(res):
    """Return numbers only: a summary would differ by echoing an ignored option."""
    figures = [res.params, res.bse, res.pvalues, getattr(res, "decomposition", [])]
    return np.concatenate([numbers(figure) for figure in figures])


def assert_differ(first, second):
    first, second = main_figures(first), main_figures(second)
    assert first.shape != second.shape or not np.allclose(
        first, second, rtol=1e-6, atol=1e-12, equal_nan=True
    )


@pytest.mark.parametrize("model", ONE_OF_EACH_CLASS)
def test_every_option_has_a_trial(model):
    tried = TRIALS[MODELS[model].estimator].keys()
    assert accepted(model) - NEUTRAL.keys() - TESTED_APART == tried


def test_every_class_has_its_trials():
    classes = {name for name in gp.__all__ if hasattr(getattr(gp, name), "fit")}
    assert classes == TRIALS.keys() == {MODELS[m].estimator for m in ONE_OF_EACH_CLASS}


@pytest.mark.parametrize(
    ("estimator", "option"), [(name, each) for name in TRIALS for each in TRIALS[name]]
)
def test_an_option_changes_the_result(estimator, option):
    model, value, setting = TRIALS[estimator][option]
    without = MODELS[model].fit(**setting) if setting else fitted(model)
    assert_differ(MODELS[model].fit(**setting | {option: value}), without)


@pytest.mark.parametrize(
    ("model", "option"), [(m, o) for m in MODELS for o in BY_FAMILY if o in accepted(m)]
)
def test_a_family_refuses_an_option_or_honours_it(model, option):
    try:
        res = MODELS[model].fit(**{option: BY_FAMILY[option]})
    except gp.PanelDataError as error:
        assert option in str(error)
    else:
        assert_differ(res, fitted(model))


@pytest.mark.parametrize(
    ("model", "option"),
    [(m, o) for m in ONE_OF_EACH_CLASS for o in NEUTRAL if o in accepted(m)],
)
def test_a_neutral_option_changes_nothing(model, option):
    # The mixed model has a progress bar only for resamples.
    setting = {"cov_type": "bootstrap", "n_boot": 3} if model == "mixed" else {}
    without = MODELS[model].fit(**setting) if setting else fitted(model)
    res = MODELS[model].fit(**setting, **{option: NEUTRAL[option]})
    np.testing.assert_array_equal(main_figures(res), main_figures(without))


@pytest.mark.parametrize("model", ONE_OF_EACH_CLASS)
def test_a_convention_moves_the_tests_and_not_the_estimates(model):
    fit = partial(MODELS[model].fit, more_terms="x:w")
    now, before = fit().get_margeff(), fit(convention="0.1").get_margeff()
    assert now.params.equals(before.params)
    assert not np.allclose(now.conf_int(), before.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("model", ONE_OF_EACH_CLASS)
def test_missing_decides_between_dropping_a_row_and_an_error(model):
    data = MODELS[model].data
    data.loc[3, "x"] = np.nan
    assert MODELS[model].fit(data).nobs == len(data) - 1
    with pytest.raises(gp.PanelDataError, match="'x' is missing"):
        MODELS[model].fit(data, missing="raise")


def test_keep_labels_keeps_the_memberships():
    kept = MODELS["quasibayes"].fit(keep_labels=True)
    assert "groups" in kept.to_arviz().posterior
    assert "groups" not in fitted("quasibayes").to_arviz().posterior
