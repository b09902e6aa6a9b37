"""Save a result as a zip of JSON and NumPy arrays; docs/saving.md has the format."""

import datetime
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel._version import __version__
from grouppanel.storage import version1
from grouppanel.storage.codec import Contents, build, decode, encode

FORMAT = "grouppanel"
VERSION = 2
# Each takes the contents of a version to those of the next.
_MIGRATIONS = {1: version1.migrate}
_MANIFEST = "manifest.json"
_LARGEST_COMPRESSED = 1 << 22  # larger arrays are mostly floats, which do not shrink
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AssertionError,
    AttributeError,
    EOFError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, dict):
        return all(map(_is_plain, [*value, *value.values()]))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufUmM"
    is_time = isinstance(value, datetime.date | datetime.timedelta | pd.Period)
    return is_time or value is None or isinstance(value, int | float | str | range)


def _numpy_name(value: Any) -> str | None:
    """Return "" for NumPy itself, and the name of one of its ufuncs."""
    is_ours = isinstance(value, np.ufunc) and getattr(np, value.__name__, None) is value
    return "" if value is np else value.__name__ if is_ours else None


def write(contents: Contents, path: str | os.PathLike[str]) -> None:
    """Write a file beside `path`, and move it into place once it reads back."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(target.parent)!r} to save in."
        )
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                _write(contents, archive)
            file.flush()
            os.fsync(file.fileno())
        _check_readable(scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _check_readable(path: Path) -> None:
    """Refuse a file that `load` would, while the result is still there to keep."""
    try:
        with zipfile.ZipFile(path) as archive:
            _read(archive, {}, None, trust=False)
    except _DAMAGE as error:
        raise PanelDataError(
            f"The result was not saved, as the file would not open again ({error}). "
            "Pickle it instead, or give the data a plain index and fit again."
        ) from error


def _write(contents: Contents, archive: zipfile.ZipFile) -> None:
    def store(array: np.ndarray) -> str:
        entry = zipfile.ZipInfo(f"arrays/{len(archive.filelist)}.npy")
        if array.nbytes <= _LARGEST_COMPRESSED:
            entry.compress_type = zipfile.ZIP_DEFLATED
        with archive.open(entry, "w", force_zip64=array.nbytes > 2**30) as member:
            np.lib.format.write_array(member, array, allow_pickle=False)
        return entry.filename

    design, numpy_names = contents.design, {}
    if (source := design.source) is not None:
        held = source.borrowed.items()
        numpy_names = {k: name for k, v in held if (name := _numpy_name(v)) is not None}
        plain = {key: value for key, value in held if _is_plain(value)}
        design = replace(design, source=replace(source, borrowed=plain))
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "model": contents.model,
        "results": contents.results,
        "numpy_names": numpy_names,
        "design": encode(design, store),
        "assumptions": encode(contents.assumptions, store),
        "estimates": encode(contents.fit, store),
        "draws": encode(contents.draws, store),
    }
    archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))


@contextmanager
def reading(
    path: str | os.PathLike[str], context: dict[str, Any], likelihood: Any, trust: bool
) -> Iterator[Contents]:
    """Yield a file's contents. Whatever fails in making them a result is its damage."""
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                yield _read(archive, context, likelihood, trust)
        except PanelDataError:
            raise
        except _DAMAGE as error:
            raise PanelDataError(
                f"{os.fspath(path)!r} is not a saved grouppanel result, or it is "
                f"truncated or damaged ({type(error).__name__}: {error}). Copy or save "
                "it again."
            ) from error


def _read(
    archive: zipfile.ZipFile, context: dict[str, Any], likelihood: Any, trust: bool
) -> Contents:
    def fetch(name: str) -> np.ndarray:
        with archive.open(name) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # the checksum is tested at the member's end
        return array

    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["format"] != FORMAT:
        raise ValueError(f"its format is {manifest['format']!r}")
    if manifest["version"] > VERSION:
        raise PanelDataError(
            f"The file has format version {manifest['version']}, from a newer "
            f"grouppanel ({manifest.get('written_by')}); this one reads up to version "
            f"{VERSION}. Upgrade grouppanel."
        )
    parts = [manifest[key] for key in ("design", "assumptions", "estimates")]
    decoded = decode([*parts, manifest.get("draws")], fetch, likelihood)
    contents = Contents(manifest["model"], manifest["results"], *decoded)
    for version in range(manifest["version"], VERSION):
        contents = _MIGRATIONS[version](contents)
    contents = Contents._make(map(build, contents))
    design = contents.design
    if (source := design.source) is not None:
        borrowed = dict(source.borrowed)
        for key, name in manifest["numpy_names"].items():
            borrowed[key] = vars(np)[name] if name else np  # getattr may import
            if _numpy_name(borrowed[key]) is None:
                raise ValueError(f"{name!r} is not a ufunc")
        source = replace(source, borrowed=borrowed | context, trusted=bool(trust))
        design = replace(design, source=source)
    return contents._replace(design=design)
