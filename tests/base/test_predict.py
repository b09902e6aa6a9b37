import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import grouppanel as gp
from tests.common import GROUPED, clean_panel, fit

RICH = "y ~ lag(y) + center(x) * sector + poly(w, 2) + unit_mean(x) + (1 + d | id)"


@pytest.fixture(scope="module")
def rich(name):
    return fit(name, clean_panel(), RICH)


def test_the_training_frame_gives_the_fitted_values(rich, data):
    shuffled = data.sample(frac=1, random_state=0)
    predicted = rich.predict(shuffled)
    assert predicted.index.equals(shuffled.index)
    assert predicted.isna().equals(shuffled.year == 2001)
    np.testing.assert_allclose(predicted.dropna().sort_index(), rich.fittedvalues)
    np.testing.assert_allclose(rich.predict(), rich.fittedvalues)
    np.testing.assert_allclose(
        rich.predict(pl.from_pandas(data)).dropna(), rich.predict()
    )


def test_one_row_keeps_the_state_of_every_transform(rich, data):
    again = pickle.loads(pickle.dumps(rich))
    for row in (data.loc[[9]], data.loc[9], data.loc[9].to_dict()):
        for res in (rich, again):
            assert res.predict(row).item() == pytest.approx(rich.fittedvalues[9])


def test_a_forecast_takes_its_lag_from_the_fitted_frame(rich, data):
    last = data.loc[[5]]
    forecast = rich.predict(last.assign(year=2007).drop(columns="y")).item()
    step = rich.params["lag(y)"] * (data.y[5] - data.y[4])
    assert forecast == pytest.approx(rich.fittedvalues[5] + step)


def test_a_new_unit_gets_the_population_average(reference):
    new = pd.DataFrame({"id": ["new", "newer"], "x": [2.0, -1.0], "d": [1, 0]})
    expected = np.column_stack([np.ones(2), new.x, new.d]) @ reference.params
    np.testing.assert_allclose(reference.predict(new), expected, rtol=1e-6)
    np.testing.assert_allclose(reference.predict(new[["x", "d"]]), expected, rtol=1e-6)


def test_a_known_unit_gets_its_own_coefficients(reference):
    own = reference.unit_params.loc[7]
    expected = own["Intercept"] + 2 * own["x"] + reference.params["d"]
    for label in (7, 7.0, "7"):
        predicted = reference.predict({"id": label, "x": 2, "d": True})
        assert predicted.item() == pytest.approx(expected)


def test_bad_new_data_names_the_cause(rich, data):
    with pytest.raises(gp.PanelDataError, match="sector holds bank"):
        rich.predict(data.assign(sector="bank"))
    with pytest.raises(gp.PanelDataError, match="no column 'w'"):
        rich.predict(data.drop(columns="w"))
    with pytest.raises(gp.PanelDataError, match="numbers as text"):
        rich.predict(data.assign(w="1,5"))
    assert rich.predict(data[:0]).empty


@pytest.mark.parametrize(
    "terms", ["x + EntityEffects + (0 + x | id)", "x + TimeEffects + (1 + x | id)"]
)
def test_absorbed_effects_are_hidden_but_predicted(name, data, terms):
    res = fit(name, data[3:], f"y ~ {terms}")
    assert set(res.params.index) <= {"Intercept", "x"}
    np.testing.assert_allclose(res.predict(data[3:]), res.fittedvalues)
    assert res.resid.std() < 0.7


@pytest.mark.parametrize("name", GROUPED)
def test_period_effects_need_a_period_that_was_seen(name, data):
    res = fit(name, data, "y ~ x + (0 + C(year) | id)")
    assert list(res.params.index) == ["x"]
    np.testing.assert_allclose(res.predict(data[8:11]), res.fittedvalues[8:11])
    with pytest.raises(gp.PanelDataError, match="year holds 2030"):
        res.predict(data[:1].assign(year=2030))


def test_a_term_that_depends_on_other_rows_is_flagged(data):
    res = fit("MixedCoefREML", data, "y ~ I(x.rank()) + (1 | id)")
    with pytest.warns(gp.PanelWarning, match="depends on other rows"):
        res.predict(data[:5])
