"""Each pair of options works, through all that a result offers, or is refused."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from tests.common import quietly
from tests.options.panels import MODELS, panel_for

OPTIONS = {
    "weights": {"weights": "size"},
    "unit_weights": {"unit_weights": "copies"},
    "cluster": {"cluster": "state"},
    "two_way": {"cluster": ["state", "year"]},
    "cr2": {"cov_type": "cr2"},
    "absorb": {"absorb": "job + zone:d"},
    "instruments": {"instruments": "lever + w"},
    "trials": {"trials": "tries", "family": "logit"},
    "negbin": {"family": "negbin"},
    "period_mean": {"more_terms": "period_mean(x)"},
}
OUTCOMES = {"logit": "hits", "negbin": "claims"}
COUNTS, LINEAR = {"trials", "negbin"}, {"cr2", "instruments"}
# What each model refuses whatever else is given.
REFUSES = {
    "mixed": {"instruments", *COUNTS},
    "mixed-mg": {"instruments", "cr2", "two_way", *COUNTS},
    "gfe": set(),
    "gfe-joint": set(),
    "gfe-within": set(),
    "gfe-mixture": {"two_way", *LINEAR},
    "gre": {"two_way", *LINEAR},
    "gre-mixture": {"two_way", *LINEAR},
    "quasibayes": {"two_way", "cr2"},
    "workerfirm": COUNTS | LINEAR,
    "workerfirm-auto": COUNTS | LINEAR,
}
QUICKER = {"gfe-joint": {"n_starts": 1}, "gfe-within": {"max_groups": 3}}
PAIRS = [
    pair
    for pair in combinations(OPTIONS, 2)
    if not OPTIONS[pair[0]].keys() & OPTIONS[pair[1]].keys()
]


def is_refused(name, pair):
    pair = set(pair)
    return bool(
        pair & REFUSES[name]
        or (pair & COUNTS and pair & LINEAR)
        or pair in ({"two_way", "cr2"}, LINEAR)
        or (name == "quasibayes" and pair == {"absorb", "instruments"})
    )


def fit(name, pair):
    model, options = MODELS[name], OPTIONS[pair[0]] | OPTIONS[pair[1]]
    data = panel_for(model).assign(d=lambda frame: frame.year % 2)
    if family := options.get("family"):
        model = model._replace(
            outcome=OUTCOMES[family], bars=model.bars.replace(" + x", "")
        )
    if "instruments" in options:
        options["instruments"] += " + " + options.get("more_terms", "1")
    options |= QUICKER.get(name, {})
    if name == "quasibayes":
        loss = "gmm" if "instruments" in options else "squared"
        options["loss"] = options.pop("family", loss)
        if "cluster" in options:
            options |= {"learning_rate": "calibrate", "n_boot": 10}
    return model.fit(data, **options), data


@pytest.mark.parametrize("name", REFUSES)
@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_a_pair_works_or_is_refused(name, pair, tmp_path):
    if is_refused(name, pair):
        with pytest.raises(gp.PanelDataError):
            fit(name, pair)
        return
    res, data = fit(name, pair)
    assert np.isfinite([res.params, res.bse]).all()
    with quietly():
        summary = str(res.summary())
        assert np.isfinite(res.get_margeff(variables=["x"]).bse).all()
        fitted = res.fittedvalues
        assert_allclose(res.predict(data)[fitted.index], fitted, 1e-8, 1e-10)
        res.save(tmp_path / "fit")
        loaded = gp.load(tmp_path / "fit")
        assert str(loaded.summary()) == summary
        assert_allclose(loaded.fittedvalues, fitted, 1e-10)


@pytest.mark.parametrize(
    ("name", "option", "taker"),
    [
        ("mixed", "instruments", "GFE"),
        ("gre", "instruments", "GFE"),
        ("workerfirm", "trials", "GRE"),
        ("gre", "cr2", "MixedCoefREML"),
        ("gre", "two_way", "GFE"),
        ("quasibayes", "cr2", "MixedCoefREML"),
    ],
)
def test_a_refusal_names_a_class_that_can(name, option, taker):
    given = {key: value for key, value in OPTIONS[option].items() if key != "family"}
    with pytest.raises(gp.PanelDataError, match=taker):
        MODELS[name].fit(panel_for(MODELS[name]), **given)
