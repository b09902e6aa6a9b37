"""Times as a year and a period, waves, Stata's dates and text with UTC offsets."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

import grouppanel as gp
from grouppanel.panel.build import build_design
from tests.common import flat

LAG = "y ~ lag(x) + (1 | id)"


def panel(times):
    """Three units whose x is the period's number."""
    step = np.tile(np.arange(len(times)), 3)
    y = np.random.default_rng(0).normal(size=len(step)) + step
    t = pd.Series(times).iloc[step].array
    return pd.DataFrame(
        {"id": np.repeat([0, 1, 2], len(times)), "t": t, "x": step, "y": y}
    )


def lagged(data, k=1, **options):
    """Return the periods that have a lag, after checking its value."""
    design = build_design(f"y ~ lag(x, {k}) + (1 | id)", data, time="t", **options)
    found = design.row_series(design.X[:, 1])
    np.testing.assert_array_equal(found, data.x[found.index] - k)
    return sorted(set(data.x[found.index]))


def fit(data, formula=LAG, **options):
    return gp.MixedCoefREML.from_formula(formula, data, time="t", **options).fit()


def codes(write, per_year, years=(2001, 2002, 2003)):
    return [write(year, p) for year in years for p in range(1, per_year + 1)]


def yyyypp(year, period):
    return 100 * year + period


def yyyyp(year, period):
    return 10 * year + period


def through_stata(times, kind):
    file = io.BytesIO()
    panel(times).to_stata(file, write_index=False, convert_dates={"t": kind})
    return pd.read_stata(io.BytesIO(file.getvalue())).t[: len(times)]


MONDAYS = pd.date_range("2004-11-01", periods=70, freq="W-MON").isocalendar()
STATA_WEEKS = codes(lambda y, w: pd.Timestamp(y, 1, 1) + pd.Timedelta(weeks=w - 1), 52)
DAYS = pd.date_range("2003-12-20", periods=30)
HOURS = pd.date_range("2021-10-30 20:00", periods=14, freq="h", tz="Europe/Berlin")
MIDNIGHTS = pd.bdate_range("2021-10-18", periods=20, tz="Europe/London")
WORDS = ["one", "two", "three", "four", "five", "six"]
PART_LABELLED = ["baseline", 2, 3, 4, 6, 7]

CLEAR = {
    "200152": (codes(yyyypp, 52), "1 week"),
    "200152.0": (np.float32(codes(yyyypp, 52)), "1 week"),
    "'200152'": (codes("{}{:02}".format, 52), "1 week"),
    "ISO weeks": ((100 * MONDAYS.year + MONDAYS.week).array, "1 week"),
    "fortnights": (codes(yyyypp, 52)[::2], "2 weeks"),
    "2001w5": (codes("{}w{}".format, 52), "1 week"),
    "2001-W05": (codes("{}-W{:02}".format, 52), "1 week"),
    "2001-52": (codes("{}-{:02}".format, 52), "1 week"),
    "2001.52": (codes(lambda y, w: y + w / 100, 52), "1 week"),
    "weekly periods as text": (
        pd.period_range("2001-12-01", periods=9, freq="W").astype(str),
        "1 week",
    ),
    "2001.12": (np.float32(codes(lambda y, m: y + m / 100, 12)), "1 month"),
    "20014": (codes(yyyyp, 4), "1 quarter"),
    "2001.4": (codes(lambda y, q: y + q / 10, 4), "1 quarter"),
    "200103, 200106": (codes(lambda y, q: yyyypp(y, 3 * q), 4), "1 quarter"),
    "2001S2": (codes("{}S{}".format, 2), "1 half-year"),
    "2001.5": (codes(lambda y, h: y + (h - 1) / 2, 2), "0.5"),
    "school years": ([f"{y}/{(y + 1) % 100:02}" for y in range(1997, 2015)], "1 year"),
    "2003365": (DAYS.strftime("%Y%j").astype(int), "1 day"),
    "2021103023": (HOURS.tz_convert(None).strftime("%Y%m%d%H").astype(int), "1 hour"),
    "Stata's day numbers": (np.arange(20005, 20035), "1"),
    "%tw": (through_stata(STATA_WEEKS, "tw"), "1 week"),
    "%tw, every fourth": (through_stata(STATA_WEEKS[::4], "tw"), "4 weeks"),
    "%th": (
        through_stata(pd.date_range("2001", periods=6, freq="6MS"), "th"),
        "1 half-year",
    ),
    "hours with offsets": (HOURS.astype(str), "1 hour"),
    "hours with spaced offsets": (HOURS.strftime("%Y-%m-%d %H:%M %z"), "1 hour"),
    "midnights with offsets": (MIDNIGHTS.astype(str), "1 weekday"),
    **{
        f"{name} as objects": (
            [datetime.datetime.fromisoformat(str(time)) for time in times],
            step,
        )
        for name, times, step in [
            ("hours", HOURS, "1 hour"),
            ("midnights", MIDNIGHTS, "1 weekday"),
        ]
    },
    "waves": (pd.Categorical(WORDS, WORDS, ordered=True), "1"),
}


@pytest.mark.parametrize("name", CLEAR)
def test_lags_count_periods_in_the_fit_and_in_a_forecast(name):
    times, step = CLEAR[name]
    data, last = panel(times), len(times) - 1
    assert lagged(data, 3) == list(range(3, last + 1))
    assert 3 not in lagged(data[data.x != 2])
    res = fit(data[data.x < last])
    assert f"Time step (t) {step} " in flat(res.summary())
    expected = res.unit_params.Intercept + res.params["lag(x)"] * (last - 1)
    np.testing.assert_allclose(res.predict(data[data.x == last]), expected)


@pytest.mark.parametrize(
    ("times", "n_fitted"),
    [(STATA_WEEKS, 52), (codes(yyyypp, 52), 52), (HOURS.astype(str), 7)],
)
def test_a_forecast_may_cross_the_first_new_year_or_clock_change(times, n_fitted):
    data = panel(times)
    res = fit(data[data.x < n_fitted])
    expected = res.unit_params.Intercept + res.params["lag(x)"] * (n_fitted - 1)
    np.testing.assert_allclose(res.predict(data[data.x == n_fitted]), expected)


@pytest.mark.parametrize(
    ("times", "doubt", "step"),
    [
        (codes(yyyypp, 4), "quarters or halves", "Q"),
        (codes(yyyypp, 2), "quarters or halves", "6M"),
        (codes("{}-{}".format, 4), "quarters or halves", "Q"),
        (codes(yyyyp, 2), "first two quarters", "6M"),
        (codes(yyyyp, 3), "thirds", "4M"),
        (codes(yyyyp, 6), "plain numbers", "2M"),
        (codes(yyyypp, 52, (2004, 2005)), "ISO's 2004 has a week 53", "W"),
        (pd.Categorical(PART_LABELLED, PART_LABELLED, True), "convert_categoricals", 1),
    ],
)
def test_two_readings_warn_until_time_step_chooses(times, doubt, step):
    data = panel(times)
    with pytest.warns(gp.PanelWarning, match=doubt) as caught:
        res = fit(data, "y ~ lag(y) + diff(x * x) + (1 | id)")
    assert len(caught) == 1
    res.predict(data)
    fit(data, "y ~ x + (1 | id)")  # this needs no step
    assert lagged(data, time_step=step) == list(range(1, len(times)))


@pytest.mark.parametrize(
    ("times", "step", "per_year"),
    [
        (codes(yyyypp, 4), "M", 4),
        (codes(yyyyp, 2), "Q", 2),
        (codes(yyyypp, 26), "W", 26),
        (codes(yyyypp, 12), "W", 12),
    ],
)
def test_the_rest_of_a_year_is_a_gap_if_time_step_says_so(times, step, per_year):
    found = lagged(panel(times), time_step=step)
    assert found == [t for t in range(len(times)) if t % per_year]


def test_an_ar1_prior_is_told_of_the_doubt():
    data, formula = panel(codes(yyyypp, 4)), "y ~ (0 + C(t) | id)"
    with pytest.warns(gp.PanelWarning, match="quarters or halves"):
        gp.GRE.from_formula(formula, data, time="t", cov="ar1")


@pytest.mark.parametrize(("write", "n", "step"), [(yyyypp, 52, 100), (yyyyp, 4, 10)])
def test_a_step_in_the_codes_own_units_is_a_year(write, n, step):
    design = build_design(LAG, panel(codes(write, n)), time="t", time_step=step)
    np.testing.assert_array_equal(design.X[:, 1], np.tile(np.arange(2 * n), 3))


def test_new_times_must_be_periods_of_the_fitted_year():
    res = fit(panel(codes(yyyypp, 12)))
    with pytest.raises(gp.PanelDataError, match=r"200413.*same form"):
        res.predict({"id": 0, "t": 200413, "x": 0})
    as_code, as_text = (res.predict({"id": 0, "t": t}) for t in (200401, "2004-01"))
    assert as_code.equals(as_text) and as_code.notna().all()


def test_an_unused_wave_is_a_gap():
    data = panel(pd.Categorical(WORDS, WORDS, ordered=True))
    assert lagged(data[data.x != 2]) == [1, 4, 5]
    assert lagged(data[data.x % 2 == 0], 2) == [2, 4]


def test_a_step_that_passes_over_a_declared_year_warns():
    data = panel(pd.Categorical(range(2001, 2007), ordered=True))[::2]
    with pytest.warns(gp.PanelWarning, match="unused category 2002"):
        assert fit(data).nobs == fit(data, time_step=2).nobs == 6


def test_days_that_float32_has_rounded_warn():
    days = np.float32(DAYS[:12:2].strftime("%Y%m%d").astype(int) + 1)
    with pytest.warns(gp.PanelWarning, match="float32"):
        fit(panel(days[::2]), "y ~ x + (1 | id)")


@pytest.mark.parametrize(
    ("times", "as_it_was_read"),
    [
        (codes(yyyyp, 4), codes(lambda y, q: yyyyp(y - 2000, q), 4)),
        (codes(yyyypp, 52), codes(lambda y, w: yyyypp(y - 2000, w), 52)),
        (pd.Categorical(WORDS[:2] + WORDS[3:], WORDS, ordered=True), range(5)),
    ],
)
def test_a_file_of_version_1_keeps_the_lags_that_it_was_fitted_with(
    times, as_it_was_read
):
    data = panel(times)
    design = build_design(LAG, data, time="t", is_legacy=True)
    gp.MixedCoefREML._create(design, fit(data).model._assumptions).fit().save("old.gp")
    old, expected = gp.load("old.gp"), fit(panel(as_it_was_read))
    assert old.nobs == expected.nobs != fit(data).nobs
    np.testing.assert_allclose(
        old.predict(data), expected.predict(panel(as_it_was_read))
    )
