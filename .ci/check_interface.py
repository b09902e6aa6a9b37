"""Fail if the checkout breaks the public interface of any release.

The interface is what `grouppanel` and `grouppanel.datasets` export, with the public
members of those classes. Where a name is defined is no part of it, so both sides are
flattened before griffe compares them. Nothing is imported or built.
"""

import builtins
import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

import griffe

RELEASES = ["2b9dd05"]
# Each has an entry in docs/upgrading.md, which says how to get the old behaviour.
CHANGED_DEFAULTS = {
    ("grouppanel.GFE.fit", "method"),
    ("grouppanel.GFE.fit", "bias_correction"),
    ("grouppanel.GRE.fit", "n_groups"),
    ("grouppanel.GRE.fit", "cov_type"),
    ("grouppanel.WorkerFirmGFE.fit", "method"),
}
# Only the package constructs these classes and their subclasses.
RESULT_CLASSES = {"Results", "Estimates", "Summary", "Comparison", "LikelihoodData"}
PUBLIC_SPECIAL_METHODS = {"__init__", "__getitem__", "__contains__", "__len__"}
ROOT = Path(__file__).resolve().parents[1]


def load(folder):
    """Return the flattened interface of the package in a folder."""
    package = griffe.load(
        "grouppanel",
        search_paths=[folder],
        try_relative_path=False,  # or the checkout would stand in for the release
        allow_inspection=False,
    )
    return flatten("grouppanel", package, set(package.exports))


def load_release(commit):
    """Return the flattened interface of a commit."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        return load(folder)


def flatten(name, found, exported):
    """Copy an object's public part, without its origin, annotations or value."""
    found = found.final_target if found.is_alias else found
    if found.is_function:
        parameters = [
            griffe.Parameter(p.name, kind=p.kind, default=literal(p.default, found))
            for p in found.parameters
        ]
        return griffe.Function(name, parameters=griffe.Parameters(*parameters))
    if found.is_attribute:
        return griffe.Attribute(name)
    if found.is_module:
        flat, names = griffe.Module(name), set(found.exports) & set(found.members)
    else:
        flat, names = griffe.Class(name), public_members(found)
        # An `isinstance` or `except` can name these, so losing one is a break too.
        for base in ancestors(found) & (exported | set(dir(builtins))):
            flat.set_member(f"(base {base})", griffe.Attribute(f"(base {base})"))
    for member in sorted(names):
        flat.set_member(member, flatten(member, found.all_members[member], exported))
    return flat


def public_members(cls):
    """Return the names of a class's public members, with those it inherits."""
    names = {
        name
        for name in cls.all_members
        if not name.startswith("_") or name in PUBLIC_SPECIAL_METHODS
    }
    if RESULT_CLASSES & {cls.name, *ancestors(cls)}:
        names.discard("__init__")
    return names


def ancestors(cls):
    """Return the names of a class's bases, at any depth."""
    return {base.canonical_name for each in [cls, *cls.mro()] for base in each.bases}


def literal(default, function):
    """Return a default as text, looking through the name of a constant."""
    if isinstance(default, griffe.ExprName):
        with contextlib.suppress(KeyError, AttributeError, griffe.AliasResolutionError):
            default = function.modules_collection[default.canonical_path].value
    return None if default is None else str(default)


def is_allowed(breakage):
    """Say whether a break is one of the listed changes of default."""
    return (
        breakage.kind is griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT
        and (breakage.obj.path, breakage.old_value.name) in CHANGED_DEFAULTS
    )


def describe(breakage):
    """Return a break as one line."""
    old = breakage.old_value
    parameter = old if isinstance(old, griffe.Parameter) else breakage.new_value
    where = f"({parameter.name})" if isinstance(parameter, griffe.Parameter) else ""
    return f"{breakage.obj.path}{where}: {breakage.kind.value}"


def main():
    """Print every break, and exit with an error if there is one."""
    current = load(ROOT)
    breaks = [
        f"Since {release}: {describe(breakage)}"
        for release in RELEASES
        for breakage in griffe.find_breaking_changes(load_release(release), current)
        if not is_allowed(breakage)
    ]
    if breaks:
        sys.exit("\n".join(breaks))
    print(f"No break since {', '.join(RELEASES)}")


if __name__ == "__main__":
    main()
