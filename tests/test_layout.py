"""The rules of docs/development.md that a linter does not check."""

import ast
import graphlib
from pathlib import Path

import pytest

import grouppanel as gp
from grouppanel.families.builtin import FAMILIES

ROOT = Path(gp.__file__).parent
ESTIMATORS = ["mixed", "gfe", "gre", "quasibayes", "workerfirm"]
ROLES = "__init__ model options record estimate covariance predict results report"
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
}


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_estimators_have_the_same_files(estimator):
    files = {path.stem for path in (ROOT / estimator).glob("*.py*")}
    assert files - {"plots"} == set(ROLES.split())
    assert (ROOT / estimator / "solver").is_dir()


def imported(tree):
    """Yield the modules that a file imports, in a function or for typing too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                module = f"{node.module}.{alias.name}"
                yield module if module in TREES else node.module


def test_no_file_imports_another_in_a_circle():
    graph = {name: set(imported(tree)) & set(TREES) for name, tree in TREES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(TREES)


def test_nothing_outside_families_compares_with_a_family_name():
    names = {family.name for family in FAMILIES} | {"custom"}
    found = [
        f"{module}:{node.lineno}"
        for module, tree in TREES.items()
        if not module.startswith(("grouppanel.families", "grouppanel.storage.version1"))
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        and names
        & {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
    ]
    assert found == []


def test_a_migration_depends_on_no_code_that_may_change():
    for module, tree in TREES.items():
        if module.startswith("grouppanel.storage.version1"):
            ours = {name for name in imported(tree) if name.startswith("grouppanel")}
            allowed = ("grouppanel.storage", "grouppanel._typing", "grouppanel._errors")
            assert all(name.startswith(allowed) for name in ours), module


@pytest.mark.parametrize("base", [gp.Results, gp.GroupedResults])
def test_a_result_without_its_hooks_cannot_be_made(base):
    with pytest.raises(TypeError, match="_predict"):
        type("Unfinished", (base,), {})(None, None)
