"""Files from every released format version still open, whole."""

import json
from pathlib import Path

import numpy as np
import pytest

import grouppanel as gp
from tests.common import quietly
from tests.figures import DIFFERENCED, labels, numbers, read
from tests.storage.saved.cases import CASES

FOLDER = Path(__file__).parent / "saved"
FILES = sorted(FOLDER.glob("v*/*.gp"))
WITH_A_LIKELIHOOD = [path for path in FILES if CASES[path.stem].likelihood is not None]
# Version 1 held no memberships without keep_labels, so these come from fresh draws.
REDRAWN = {"coclustering", "posterior", "posterior.bse"}


def file_name(path):
    return f"{path.parent.name}-{path.stem}"


def expectations(path):
    return json.loads(path.with_suffix(".json").read_text())


def tolerances(name, path, stored):
    """Return a figure's relative and absolute tolerance."""
    if name == "diagnostics":  # rounding breaks a tie in the folded ranks of R-hat
        return 1e-3, 0
    has_labels = path.parent.name != "v1" or CASES[path.stem].options.get("keep_labels")
    if name not in REDRAWN or has_labels:
        return 1e-4 if name in DIFFERENCED else 1e-6, 1e-11
    # Two means of 400 draws differ with an error of 0.07 standard deviations, and a
    # probability's deviation is at most a half. These bounds are four such errors.
    if name == "coclustering":
        return 0, 0.14
    if name == "posterior":
        return 0, 0.28 * np.array(stored["posterior.bse"])
    return 0.25, 0


def assert_gives(res, names, path):
    expected = expectations(path)
    with quietly():
        found = read(res, expected["rows"], names)
        assert res.model.formula.split()[0] in str(res.summary())
    for name in names:
        assert labels(found[name]) == expected["labels"][name], name
        values, stored = numbers(found[name]), expected["figures"][name]
        rtol, atol = tolerances(name, path, expected["figures"])
        agree = np.isclose(values, stored, rtol, atol, equal_nan=True)
        assert len(values) == len(stored) and agree.all(), (name, values, stored)


@pytest.mark.parametrize("path", FILES, ids=file_name)
def test_a_saved_file_gives_its_figures(path):
    res = gp.load(path, likelihood=CASES[path.stem].likelihood)
    assert_gives(res, expectations(path)["figures"], path)


@pytest.mark.parametrize("path", WITH_A_LIKELIHOOD, ids=file_name)
def test_a_file_loaded_without_its_likelihood_gives_what_needs_none(path):
    expected, res = expectations(path), gp.load(path)
    assert_gives(res, expected["without_likelihood"], path)
    with pytest.raises(gp.PanelDataError, match="likelihood="):
        res.predict(expected["rows"])


def test_the_newest_version_has_a_file_of_every_case():
    newest = max(FOLDER.glob("v*"), key=lambda folder: int(folder.name[1:]))
    assert {path.stem for path in newest.glob("*.gp")} == set(CASES)


def test_only_files_of_version_1_read_their_times_by_its_rules():
    for version in ("v1", "v2"):
        res = gp.load(min((FOLDER / version).glob("*.gp")))
        assert res._design.source.request.is_legacy == (version == "v1")
