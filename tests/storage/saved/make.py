"""Save a file of every case in the current format version, with its figures.

    python -m tests.storage.saved.make

Files that exist are left alone: they stand for what users have saved.
"""

import json
from pathlib import Path

import grouppanel as gp
from grouppanel.storage.archive import VERSION
from tests.common import quietly
from tests.figures import labels, numbers, read_all
from tests.storage.saved.cases import CASES


def expectations(res, rows, path):
    """Return what the file at `path`, saved from `res`, must give when it is loaded."""
    found = read_all(res, rows)
    expected = {
        "rows": rows,
        "figures": {name: numbers(figure).tolist() for name, figure in found.items()},
        "labels": {name: labels(figure) for name, figure in found.items()},
    }
    if CASES[path.stem].likelihood is not None:
        expected["without_likelihood"] = list(read_all(gp.load(path), rows))
    return expected


def main():
    folder = Path(__file__).parent / f"v{VERSION}"
    folder.mkdir(exist_ok=True)
    for name, case in CASES.items():
        path = folder / f"{name}.gp"
        if not path.exists():
            res, rows = case.fit()
            res.save(path)
            if case.is_partitioned:  # a file cannot go back to the rows
                res = gp.load(path)
            expected = expectations(res, rows.to_dict("list"), path)
            path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    with quietly():
        main()
