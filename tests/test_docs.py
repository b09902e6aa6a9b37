"""Run every example script, and every Python block of the README and the docs."""

import re
import runpy
from pathlib import Path

import pytest

import grouppanel as gp

ROOT = Path(__file__).parents[1]
_REFRESH = runpy.run_path(str(ROOT / "docs" / "refresh.py"))
PAGES, BLOCK, run_blocks = (_REFRESH[name] for name in ("PAGES", "BLOCK", "run_blocks"))
NUMBER = re.compile(r"-?\d+(?:\.(\d+))?")


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def assert_reads_the_same(printed, stored):
    """Allow only a last digit to differ, as rounding may on another machine."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", stored).split()
    for new, old in zip(NUMBER.finditer(printed), NUMBER.finditer(stored), strict=True):
        allowed = 1.5 * 10.0 ** -len(old[1]) if old[1] else 0
        assert float(new[0]) == pytest.approx(float(old[0]), abs=allowed, rel=0), stored


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=page_name
)
def test_blocks_run_and_print_what_the_page_shows(page):
    Path("docs").mkdir()  # for the README's figure
    outputs = list(run_blocks(page))
    assert "import grouppanel as gp" in outputs[0][0]["code"]
    for block, printed in outputs:
        if block["output"] is not None:
            assert_reads_the_same(printed, block["output"])


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"(?m)^   ([\w.]+)$", (ROOT / "docs/reference/index.md").read_text()
    )
    public = {*gp.__all__, *(f"datasets.{name}" for name in gp.datasets.__all__)}
    assert sorted(listed) == sorted(public - {"datasets", "__version__"})


@pytest.mark.parametrize(
    "script", sorted((ROOT / "docs" / "examples").glob("*.py")), ids=lambda p: p.name
)
def test_example_runs_and_reports(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
