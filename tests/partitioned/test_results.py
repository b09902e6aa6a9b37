"""What a result of a Dask frame can do, and what it refuses."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest

import grouppanel as gp
from tests.partitioned.common import ORDERS, assert_close, split

FORMULA = "y ~ center(x) + u + sector + (1 + u | id)"
FITS = {
    "MixedCoefREML": {},
    "GFE": {"n_groups": 3},
    "GRE": {"n_groups": 3, "method": "mixture"},
    "QuasiBayesGrouped": {"n_groups": 3, "learning_rate": 0.1, "draws": 200},
}
pytestmark = pytest.mark.filterwarnings("ignore::grouppanel.PanelWarning")


@pytest.fixture(scope="module")
def shuffled(panel):
    return ORDERS["shuffled"](panel)


@pytest.fixture(scope="module", params=FITS)
def pair(request, shuffled):
    """The result of the Dask frame, and that of the pandas frame."""
    model, options = getattr(gp, request.param), FITS[request.param]
    return [
        model.from_formula(FORMULA, frame, time="year").fit(**options)
        for frame in (split(shuffled), shuffled)
    ]


def test_predictions_are_dask_objects(pair, shuffled):
    found, expected = pair
    new = shuffled.assign(id=shuffled["id"].where(shuffled["id"] > 30, -shuffled["id"]))
    for values in (found.predict(), found.resid, found.fittedvalues):
        assert isinstance(values, dd.Series)
    assert_close(found.predict(), expected.predict())
    assert_close(found.predict(split(new)), expected.predict(new))
    assert_close(expected.predict(split(new)), expected.predict(new))
    assert_close(
        found.predict(new.drop(columns="id")), expected.predict(new.drop(columns="id"))
    )


def test_a_saved_result_says_that_it_holds_no_rows(pair, shuffled):
    found, expected = pair
    found.save("fit.zip")
    for loaded in (gp.load("fit.zip"), pickle.loads(pickle.dumps(found))):
        assert str(loaded.summary()) == str(found.summary())
        assert "holds no rows" in str(loaded.summary())
        assert loaded._design.source.data.empty
        assert not np.isin(loaded._design.y, shuffled["y"]).any()
        assert_close(loaded.predict(shuffled), expected.predict(shuffled))
        with pytest.raises(gp.PanelDataError, match="holds no rows"):
            _ = loaded.resid


def test_methods_that_need_only_the_units(pair, shuffled):
    calls = {
        "bootstrap": lambda r: r.bootstrap(3).draws,
        "f_test": lambda r: r.f_test("u = 0, center(x) = 1").pvalue,
        "nlcom": lambda r: r.nlcom("u / center(x)").bse,
        "homogeneity_test": lambda r: [
            r.homogeneity_test().pvalue,
            r.homogeneity_test("pesaran-yamagata").statistic,
        ],
        "predict_interval": lambda r: r.predict_interval(),
        "coefficient_equations": lambda r: r.coefficient_equations(),
        "group_summary": lambda r: r.group_summary("school"),
        "classify": lambda r: r.classify(shuffled.assign(id=-shuffled["id"])),
        "average_effect": lambda r: r.average_effect(lambda c: c["u"] ** 2).bse,
        "posterior_average": lambda r: r.posterior_average(lambda c: c["u"] ** 2).bse,
    }
    for name in filter(lambda name: hasattr(pair[1], name), calls):
        assert_close(*map(calls[name], pair), name)


def test_methods_that_need_the_rows(pair):
    calls = {
        "get_margeff": lambda r: r.get_margeff(),
        "cd_test": lambda r: r.cd_test(),
        "summary": lambda r: gp.cross_validate([r]),
        "n_groups_test": lambda r: r.n_groups_test(),
        "group_summary": lambda r: r.group_summary("z"),
        "average_effect": lambda r: r.average_effect(lambda coef, data: data["x"]),
        "posterior_average": lambda r: r.posterior_average(lambda coef, data: 1),
    }
    for name in filter(lambda name: hasattr(pair[0], name), calls):
        with pytest.raises(gp.PanelDataError, match="needs the rows"):
            calls[name](pair[0])


@pytest.mark.parametrize(
    ("model", "formula", "assumed", "options"),
    [
        (gp.GFE, "treated ~ x + (1 | id)", {"family": "logit"}, {}),
        (gp.GRE, "treated ~ x + (1 | id)", {"family": "poisson"}, {}),
        (gp.QuasiBayesGrouped, FORMULA, {"loss": "quantile"}, {}),
        (gp.GFE, "y ~ x + (0 + C(year) | id)", {"time": "year"}, {}),
        (gp.GRE, "y ~ x + (0 + C(year) | id)", {}, {}),
        (gp.GFE, FORMULA, {"absorb": "sector"}, {}),
        (gp.GFE, FORMULA, {"moments": "ecdf"}, {}),
        (gp.GFE, FORMULA, {"moments": "y + x"}, {}),
        (gp.GFE, FORMULA, {"weights": "size"}, {"method": "two-step"}),
        (gp.GFE, FORMULA, {"time": "year"}, {"bias_correction": "jackknife"}),
        (gp.GFE, FORMULA, {}, {"cov_type": "robust"}),
        (gp.GFE, FORMULA, {}, {"cluster": "year"}),
        (gp.MixedCoefREML, FORMULA, {}, {"cov_type": "cr2"}),
        (gp.WorkerFirmGFE, "y ~ x + (1 | id) + (1 | sector)", {}, {}),
    ],
)
def test_models_that_need_the_rows(panel, model, formula, assumed, options):
    with pytest.raises(gp.PanelDataError, match="needs the rows"):
        model.from_formula(formula, split(panel), **assumed).fit(**options)


def test_values_by_row_are_not_taken_for_the_units(panel):
    frame = split(panel)
    model = gp.GFE.from_formula(FORMULA, frame)
    for values in (panel["kind"], frame["kind"]):
        for option in ("cluster", "groups"):
            with pytest.raises(gp.PanelDataError, match="a value for every row"):
                model.fit(**{option: values})
    by_unit = model.fit(cluster=panel.groupby("id")["state"].first())
    assert_close(by_unit.bse, model.fit(cluster="state").bse)
    with pytest.raises(gp.PanelDataError, match="no column 'x'"):
        by_unit.predict(frame.drop(columns="x"))


def test_a_factor_in_the_bar_is_no_path(panel):
    fits = (
        gp.GFE.from_formula("y ~ x + (1 + C(treated) | id)", frame).fit()
        for frame in (split(panel), panel)
    )
    assert_close(*(fit.bse for fit in fits))


def test_likelihood_ratio(panel):
    def test(frame, smaller="y ~ x + (1 | id)"):
        full, small = (
            gp.MixedCoefREML.from_formula(formula, frame).fit("ml")
            for formula in ("y ~ x + u + (1 + x | id)", smaller)
        )
        return full.compare_lr_test(small)

    assert_close(test(split(panel)), test(panel))
    for other in ("z ~ x + (1 | id)", "y ~ x + z + (1 | id)"):
        with pytest.raises(gp.PanelDataError, match=r"different outcomes|special case"):
            test(split(panel), other)


def test_lags_come_from_the_new_frame_alone(shuffled):
    found, expected = (
        gp.GFE.from_formula("y ~ lag(y) + (1 | id)", frame, time="year").fit()
        for frame in (split(shuffled), shuffled)
    )
    assert_close(found.predict(split(shuffled)), expected.predict(shuffled))
    with pytest.warns(gp.PanelWarning, match="holds no rows to take it from"):
        assert found.predict(shuffled[shuffled["year"] == 2000]).isna().all()


def test_predictions_can_be_assigned_to_the_frame(panel):
    frame = dd.from_pandas(panel, 3)
    for formula in (FORMULA, "y ~ lag(x) + (1 | id)"):
        res = gp.MixedCoefREML.from_formula(formula, frame, time="year").fit()
        both = frame.assign(predicted=res.predict(frame), resid=res.resid).compute()
        assert_close((both["y"] - both["predicted"]).rename("resid"), both["resid"])
        assert both["resid"].count() == res.nobs
