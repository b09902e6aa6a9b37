import copy
import json
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import grouppanel as gp
from grouppanel._records import RECORDS
from grouppanel.storage import archive as saving
from tests.common import fit

FORMULA = "y ~ lag(x) + np.sqrt(w) + scale(d) + sector + (1 + x | id)"


def assert_behaves_alike(found, expected, data):
    assert type(found) is type(expected)
    assert str(found.summary()) == str(expected.summary())
    assert (
        found.f_test("lag(x), scale(d)").pvalue
        == expected.f_test("lag(x), scale(d)").pvalue
    )
    for name in ("unit_params", "resid"):
        assert getattr(found, name).equals(getattr(expected, name))
    assert found.predict(data[7:20]).equals(expected.predict(data[7:20]))


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["manifest.json"] = change(members["manifest.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_a_loaded_or_pickled_result_is_as_before(name, data):
    res = fit(name, data, FORMULA)
    res.save("fit.gp")
    for again in (
        gp.load("fit.gp"),
        pickle.loads(pickle.dumps(res)),
        copy.deepcopy(res),
    ):
        assert_behaves_alike(again, res, data)
    loaded = gp.load("fit.gp")
    assert loaded.bootstrap(2, n_jobs=1).draws.equals(res.bootstrap(2, n_jobs=1).draws)
    with zipfile.ZipFile("fit.gp") as archive:
        for member in set(archive.namelist()) - {"manifest.json"}:
            assert not np.load(archive.open(member), allow_pickle=False).dtype.hasobject


LABELS = {
    "text": lambda d: d.assign(id="é" + d.id.astype(str)).set_axis(d.sector),
    "MultiIndex": lambda d: d.set_index(["id", "year"]),
    "periods": lambda d: d.assign(year=pd.PeriodIndex(d.year.astype(str), freq="Y")),
    "zones": lambda d: d.assign(
        year=pd.to_datetime(d.year.astype(str)).dt.tz_localize("Asia/Tokyo")
    ),
    "nullable": lambda d: d.convert_dtypes().reindex([*d.index, 999]),
    "Arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow").set_index(
        ["id", "year"]
    ),
    "intervals": lambda d: d.assign(sector=pd.cut(d.w, 3)).set_axis(pd.cut(d.x, 4)),
    "mixed index": lambda d: d.set_axis([(1, "a"), None, 2.5, *map(str, d.index[3:])]),
}


@pytest.mark.parametrize("case", LABELS)
def test_labels_of_any_kind_are_kept(data, case):
    data = LABELS[case](data)
    res = fit("MixedCoefREML", data, FORMULA)
    res.save("fit.gp")
    assert_behaves_alike(gp.load("fit.gp"), res, data)


def test_a_damaged_or_newer_file_gets_a_clear_error(reference):
    reference.save("fit.gp")
    whole = Path("fit.gp").read_bytes()
    middle = len(whole) // 3
    flipped = (
        whole[:middle]
        + bytes(b ^ 255 for b in whole[middle : middle + 200])
        + whole[middle + 200 :]
    )
    for content in (b"", whole[:-30], whole[:middle], flipped, pickle.dumps(reference)):
        Path("bad.gp").write_bytes(content)
        with pytest.raises(gp.PanelDataError, match="truncated or damaged"):
            gp.load("bad.gp")
    rewrite("fit.gp", lambda text: json.dumps({**json.loads(text), "version": 99}))
    with pytest.raises(gp.PanelDataError, match=r"version 99.*Upgrade"):
        gp.load("fit.gp")


def test_a_failed_save_leaves_the_old_file_and_nothing_else(reference, monkeypatch):
    reference.save("fit.gp")
    before = Path("fit.gp").read_bytes()

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(saving.json, "dumps", lambda *a, **k: interrupt())
    with pytest.raises(KeyboardInterrupt):
        reference.save("fit.gp")
    assert [path.name for path in Path().iterdir()] == ["fit.gp"]
    assert Path("fit.gp").read_bytes() == before


@pytest.mark.parametrize(
    "term",
    ["I(x + len(open('made', 'w').name))", "I(x + (x.to_csv('made') or 0))"],
)
def test_a_stored_formula_runs_no_code_unless_trusted(data, term):
    fit("GFE", data, f"y ~ {term} + (1 | id)").save("fit.gp")
    Path("made").unlink()
    loaded = gp.load("fit.gp")
    assert "Groups" in str(loaded.summary()) and len(loaded.fittedvalues) == len(data)
    for use in (lambda: loaded.predict(data), loaded.get_margeff):
        with pytest.raises(gp.PanelDataError, match="trust=True"):
            use()
    assert not Path("made").exists()
    trusted = gp.load("fit.gp", trust=True)
    np.testing.assert_allclose(trusted.predict(data), loaded.fittedvalues)


def test_a_stored_formula_names_no_time_zone(data):
    fit("GFE", data, "y ~ I(x.astype('float64')) + (1 | id)").save("fit.gp")
    assert gp.load("fit.gp").predict(data).notna().all()
    zoned = "astype('datetime64[ns, dateutil/zone]')"
    rewrite("fit.gp", lambda text: text.replace("astype('float64')", zoned))
    with pytest.raises(gp.PanelDataError, match="trust=True"):
        gp.load("fit.gp").predict(data)


def test_a_file_cannot_call_itself_trusted(reference):
    reference.save("fit.gp")
    rewrite(
        "fit.gp",
        lambda text: text.replace('"borrowed":', '"trusted": true, "borrowed":'),
    )
    with pytest.raises(gp.PanelDataError, match="trusted"):
        gp.load("fit.gp")


def test_constants_are_saved_and_functions_are_passed_again(data):
    scope = {"bend": lambda x, k: np.tanh(k * x)}
    bend, k = scope["bend"], 0.5  # noqa: F841
    res = gp.GFE.from_formula("y ~ bend(x, k) + (1 | id)", data).fit(n_groups=2)
    res.save("fit.gp")
    for without in (gp.load("fit.gp"), pickle.loads(pickle.dumps(res))):
        with pytest.raises(gp.PanelDataError, match=r"bend.*context="):
            without.predict(data)
    assert gp.load("fit.gp", context=scope).predict(data).equals(res.predict(data))


def test_the_current_version_has_a_file_with_every_record():
    seen = set()
    for path in Path(__file__).parent.glob(f"saved/v{saving.VERSION}/*.gp"):
        with zipfile.ZipFile(path) as archive:
            manifest = archive.read("manifest.json").decode()
        seen.update(re.findall(r'"type": "record", "name": "([^"]+)"', manifest))
    assert seen == set(RECORDS)
