"""Files from every released format version still open, whole."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest

import grouppanel as gp
from grouppanel._errors import silenced
from grouppanel._records import RECORDS
from grouppanel.base.saving import VERSION
from tests.storage.saved.make import figures

FOLDER = Path(__file__).parent / "saved"


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("v*/*.gp")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_saved_file_gives_its_figures(path):
    expected, res = json.loads(path.with_suffix(".json").read_text()), gp.load(path)
    with silenced():
        found = figures(res, expected["rows"])
        assert res.model.formula.split()[0] in str(res.summary())
    for key, values in expected["figures"].items():
        np.testing.assert_allclose(found[key], values, 1e-6, 1e-9, err_msg=key)


def test_the_current_version_has_a_file_with_every_record():
    seen = set()
    for path in FOLDER.glob(f"v{VERSION}/*.gp"):
        with zipfile.ZipFile(path) as archive:
            manifest = archive.read("manifest.json").decode()
        seen.update(re.findall(r'"type": "record", "name": "([^"]+)"', manifest))
    assert seen == set(RECORDS)
