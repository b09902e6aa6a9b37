"""What `save` writes, `load` gives back; and a file names no path to open."""

import datetime
import decimal
import json
import uuid
import zoneinfo
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st

import grouppanel as gp
from grouppanel._errors import silenced
from grouppanel.storage import codec, zones
from tests.storage.test_saving import rewrite

N_UNITS, N_PERIODS = 4, 5
HOUR = datetime.timedelta(hours=1)
BERLIN = "Europe/Berlin"
ZONES = [
    "UTC",
    BERLIN,
    "Etc/GMT+5",
    zoneinfo.ZoneInfo("America/Argentina/Buenos_Aires"),
    zoneinfo.ZoneInfo("UTC"),
    tz.gettz("America/New_York"),
    tz.tzutc(),
    tz.tzlocal(),
    tz.tzoffset("IST", 19_800),
    datetime.timezone(HOUR, "CET"),
    datetime.timezone(-3.5 * HOUR, "../Newfoundland"),
]


def zoned(zone, freq="D", unit="us"):
    """Times around the day on which Europe's clocks go back."""
    start = "2021-10-29" if freq == "D" else "2021-10-31"
    return pd.date_range(start, periods=N_PERIODS, freq=freq, tz=zone, unit=unit)


def panel(times, ids=range(N_UNITS)):
    unit, period = np.divmod(np.arange(N_UNITS * N_PERIODS), N_PERIODS)
    x, e = np.random.default_rng(0).normal(size=(2, len(unit)))
    ids, times = pd.Series(ids).iloc[unit].array, pd.Series(times).iloc[period].array
    return pd.DataFrame({"id": ids, "t": times, "x": x, "y": unit + e})


def fitted(data, formula="y ~ lag(x) + (1 | id)", **options):
    with silenced():
        return gp.MixedCoefREML.from_formula(formula, data, time="t", **options).fit()


def assert_round_trip(res, data):
    res.save("fit.gp")
    again = gp.load("fit.gp")
    with silenced():
        assert again.predict(data).equals(res.predict(data))
    for name in ("resid", "unit_params"):
        found, expected = getattr(again, name), getattr(res, name)
        np.testing.assert_array_equal(found, expected)
        assert found.index.tolist() == expected.index.tolist()
    assert again._design.period_names == res._design.period_names
    return again


def arrow(values):
    return pd.arrays.ArrowExtensionArray(pa.array(values))


def labels(size):
    """Distinct labels of one kind, held in one of the ways that pandas has."""
    moments = {"min_value": datetime.datetime(1980, 1, 1)}
    moments["max_value"] = datetime.datetime(2030, 1, 1)
    scalars = [
        st.integers(-(2**63), 2**63 - 1),
        st.integers(-1000, 1000).map(lambda n: n / 8),
        st.text().map(lambda text: f'<{text.encode().hex()}é"{text}>'),
        st.binary().map(lambda raw: b"\xff" + raw.hex().encode()),
        st.integers(-999, 999).map(lambda n: decimal.Decimal(n) / 4),
        st.datetimes(**moments),
        st.dates(datetime.date(1980, 1, 1), datetime.date(2030, 1, 1)),
        st.times(),
        st.timedeltas(-1000 * HOUR, 1000 * HOUR),
    ]
    only_pandas = [
        st.integers(2**63, 2**70),
        st.integers(0, 99).map(lambda n: uuid.UUID(int=n)),
        st.integers(0, 99).map(lambda n: pd.Period("2001Q1") + n),
        st.integers(0, 99).map(lambda n: pd.Interval(n, n + 1)),
        st.tuples(st.integers(0, 9), st.sampled_from("ab")),
    ]

    def held(kinds, *holders):
        lists = [st.lists(k, min_size=size, max_size=size, unique=True) for k in kinds]
        return st.builds(
            lambda values, hold: hold(values),
            st.one_of(lists),
            st.sampled_from(holders),
        )

    def objects(values):
        return pd.Series(values, dtype=object).array

    def categories(values):
        return pd.Series(values).astype("category").array

    def nullable(values):
        return pd.Series(values).convert_dtypes()

    plain = (pd.Series, objects, categories)
    return held(scalars, arrow, nullable, *plain) | held(only_pandas, *plain)


TIMES = st.builds(
    zoned,
    st.sampled_from([None, *ZONES]),
    st.sampled_from(["D", "h"]),
    st.sampled_from(["s", "us", "ns"]),
) | st.sampled_from(
    [
        range(N_PERIODS),
        pd.period_range("2001-12-20", periods=N_PERIODS, freq="W"),
        pd.to_timedelta(range(N_PERIODS), "h"),
        pd.Categorical(list("vwxyz"), list("vwxyz!"), ordered=True),
        [200151, 200152, 200201, 200202, 200203],
        zoned(BERLIN, "h").astype(str),
        arrow(zoned(BERLIN)),
        arrow(zoned(None).date),
    ]
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(labels(N_UNITS), TIMES, st.sampled_from([[], ["id"], ["t"], ["id", "t"]]))
def test_a_fit_with_any_ids_times_and_index_comes_back(ids, times, index):
    data = panel(times, ids)
    data = data.set_index(index) if index else data
    assert_round_trip(fitted(data), data)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(labels(3), st.booleans())
def test_any_column_is_decoded_as_it_was_encoded(values, with_missing):
    column, arrays = pd.Series(values).reindex(range(3 + with_missing)), []
    text = json.dumps(codec.encode(column, lambda a: arrays.append(a) or len(arrays)))
    found = codec.decode(json.loads(text), lambda name: arrays[name - 1])
    assert found.isna().tolist() == column.isna().tolist()
    assert found.dropna().tolist() == column.dropna().tolist()


@pytest.mark.parametrize("zone", ZONES, ids=repr)
def test_a_zone_comes_back_as_it_was(zone):
    data = panel(zoned(zone)).set_index("t")
    res = fitted(data)
    index = assert_round_trip(res, data).resid.index
    assert index.equals(res.resid.index)
    assert isinstance(index.tz, zoneinfo.ZoneInfo) == isinstance(
        res.resid.index.tz, zoneinfo.ZoneInfo
    )


def test_an_offset_as_step_and_a_date_as_constant_are_saved():
    data, cutoff = panel(zoned(None)), pd.Timestamp("2021-10-31")  # noqa: F841
    res = gp.MixedCoefREML.from_formula(
        "y ~ lag(x) + I(t > cutoff) + (1 | id)",
        data,
        time="t",
        time_step=pd.offsets.Day(),
    ).fit()
    assert_round_trip(res, data)


def zone_file(path):
    """Write a zone whose clocks go back an hour on 31 October 2021."""
    counts = np.array([0, 0, 0, 2, 2, 4], ">i4").tobytes()
    changes = np.array([1_616_893_200, 1_635_642_000], ">i4").tobytes() + b"\1\0"
    kinds = b"\0\0\x0e\x10\0\0" + b"\0\0\x1c\x20\1\0" + b"OWN\0"
    path.write_bytes(b"TZif" + bytes(16) + counts + changes + kinds)
    return str(path)


def test_what_cannot_come_back_is_not_saved(tmp_path, monkeypatch):
    own_zone = tz.tzfile(zone_file(tmp_path / "zone"))
    with pytest.raises(gp.PanelDataError, match=r"no name.*tz_convert"):
        fitted(panel(zoned(own_zone))).save("fit.gp")
    data = panel(range(N_PERIODS))
    with pytest.raises(gp.PanelDataError, match=r"frozenset.*index"):
        fitted(data.set_axis([frozenset([row]) for row in data.index])).save("fit.gp")
    monkeypatch.delitem(codec._BUILDERS, "frame")
    with pytest.raises(gp.PanelDataError, match="would not open again"):
        fitted(data).save("fit.gp")
    assert [path.name for path in Path().iterdir()] == ["zone"]


@pytest.mark.parametrize(
    "form", ["dateutil/{}", "dateutil/Europe/../../../..{}", "{}", "tzfile('{}')"]
)
@pytest.mark.parametrize("hold", [pd.Index, arrow])
def test_a_zone_in_a_file_is_not_followed_as_a_path(tmp_path, form, hold):
    name = form.format(zone_file(tmp_path / "zone"))
    data = panel(range(N_PERIODS))
    fitted(data.set_axis(hold(panel(zoned(BERLIN)).t))).save("fit.gp")
    rewrite("fit.gp", lambda text: text.replace(BERLIN, json.dumps(name)[1:-1]))
    with pytest.raises(gp.PanelDataError, match="is not a time zone"):
        gp.load("fit.gp")


def test_only_arrow_dtypes_reach_pandas(tmp_path):
    dtype = f"datetime64[us, dateutil/{zone_file(tmp_path / 'zone')}]"
    node = {"type": "arrow", "values": ["2021-10-31"], "dtype": dtype}
    assert codec.decode(node, np.load) == ["2021-10-31"]


@pytest.mark.parametrize(
    ("written", "hours"),
    [
        ("tzutc()", 0),
        ("tzoffset('EST', -18000)", -5),
        ("pytz.FixedOffset(120)", 2),
        ("UTC-03:30", -3.5),
        ("tzfile('/elsewhere/zoneinfo/Asia/Tokyo')", 9),
    ],
)
def test_the_zones_of_version_1_are_found(written, hours):
    time = pd.Timestamp("2021-01-01", tz=zones.find_zone(written))
    assert time.utcoffset() == hours * HOUR
