"""Resamples of the units' statistics against those of their rows."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.mixed.results import MixedCoefResults
from grouppanel.mixed.solver import maximise
from grouppanel.mixed.solver import panel as scaled
from tests.mixed.panels import make_panel

SLOPES = "y ~ x1 + x2 + (1 + x1 | id)"
CASES = {
    "plain": (SLOPES, {}, {}),
    "blocks by ML": ("y ~ x1 + x2 + (1 + x1 + x3 || id)", {}, {"method": "ml"}),
    "weights": (SLOPES, {"weights": "w", "unit_weights": "size"}, {}),
    "clusters": (SLOPES, {"correlated": True}, {"cluster": "state"}),
    "absorbed": ("y ~ x1 + x2 + EntityEffects + (0 + x1 | id)", {}, {}),
    "reread": ("y ~ x1 + x2 + EntityEffects + (0 + x1 | id)", {"weights": "w"}, {}),
    "wide": ("y ~ x1 + TimeEffects + x2 * x3 * f + (1 | id)", {"time": "t"}, {}),
    "no bar": ("y ~ x1 + (0 | id)", {}, {}),
}


def panel(n_units=60):
    data = make_panel(n_units=n_units, shortest=2, longest=7)
    unit = data["id"]
    return data.assign(w=1 + data["t"] % 3, size=1 + unit / 7, state=unit // 2)


def both_ways(work, monkeypatch):
    """Return what `work` gives and says, by the statistics and then by the rows."""
    found = []
    for _ in range(2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found.append((work(), [str(each.message) for each in caught]))
        monkeypatch.setattr(MixedCoefResults, "_resampler", lambda *_: None)
    return found


def assert_same_draws(ours, theirs):
    assert ours.shape == theirs.shape
    assert_allclose((ours - theirs) / np.std(theirs, axis=0), 0, atol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_draws_are_those_of_the_rows(name, monkeypatch):
    formula, assumed, options = CASES[name]
    monkeypatch.setattr(scaled, "is_wide_and_short", lambda _: "reread" in name)
    model = gp.MixedCoefREML.from_formula(formula, panel(), **assumed)

    def draws():
        res = model.fit(cov_type="bootstrap", n_boot=8, n_jobs=1, **options)
        again = res.bootstrap(8, seed=1, n_jobs=1).draws
        return np.hstack([res._draws.coefficients, again])

    with monkeypatch.context() as patch:
        patch.setattr(gp.MixedCoefREML, "_resample", None)  # the rows are not needed
        draws()
    (ours, _), (theirs, _) = both_ways(draws, monkeypatch)
    assert_same_draws(ours, theirs)


@pytest.mark.parametrize(
    ("formula", "n_units", "some_fail"),
    [
        (f"{SLOPES} + rare", 40, True),
        ("y ~ x1 + (1 + rare | id)", 40, False),
        ("flat ~ x1 + (1 | id)", 40, True),
        ("flat ~ 0 + x1 + (0 + x2 | id)", 40, True),
        (SLOPES, 8, True),
    ],
)
def test_hard_resamples_are_as_by_the_rows(formula, n_units, some_fail, monkeypatch):
    data = panel(n_units)
    is_special = data["id"] < 2
    data = data.assign(rare=is_special * data["x3"], flat=1 + is_special * data["y"])
    res = gp.MixedCoefREML.from_formula(formula, data).fit()
    ours, theirs = both_ways(lambda: res.bootstrap(25, n_jobs=1).draws, monkeypatch)
    assert_same_draws(ours[0], theirs[0])
    assert ours[1] == theirs[1]
    assert bool(ours[1]) == some_fail


def test_a_sampled_start_threads_and_pickling_change_nothing(monkeypatch):
    res = gp.MixedCoefREML.from_formula(SLOPES, panel(200)).fit()
    one, two = (res.bootstrap(40, n_jobs=n).draws for n in (1, 2))
    assert one.equals(two)
    monkeypatch.setattr(maximise, "_SAMPLE", 20)
    assert_same_draws(res.bootstrap(40).draws, one)
    copy = pickle.loads(pickle.dumps(res._params_shortcut()))
    assert_allclose(copy(np.arange(200), None), res.params, rtol=1e-6)
