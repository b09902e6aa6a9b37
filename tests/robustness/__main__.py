"""Fit random designs, and count what came of them: docs/data.md.

The exit status is 1 if any gave a traceback, or went wrong without saying why.
"""

import argparse
import json
import sys
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

from tests.robustness.judge import FAILURES, judge


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=10_000)
    parser.add_argument("--only", type=int, nargs="+", help="some designs' numbers")
    parser.add_argument("--log", type=Path, help="keep each outcome here, to resume")
    parser.add_argument("--jobs", type=int, default=-1)
    given, found = parser.parse_args(), {}
    if given.log and given.log.exists():
        rows = map(json.loads, given.log.read_text().splitlines())
        found = {row["number"]: row for row in rows}
    numbers = given.only or range(given.designs)
    tasks = [delayed(judge)(n) for n in numbers if given.only or n not in found]
    for row in Parallel(given.jobs, return_as="generator")(tasks):
        found[row["number"]] = row
        if given.log:
            with given.log.open("a") as log:
                log.write(json.dumps(row) + "\n")
    table = pd.DataFrame([found[number] for number in numbers])
    failed = table[table.outcome.isin(FAILURES)]
    for row in (table if given.only else failed).itertuples():
        print(f"{row.number}. {row.outcome}: {row.case}\n{row.detail}\n")
    print(pd.crosstab(table.outcome, table.estimator, margins=True).to_string())
    return len(failed) > 0


if __name__ == "__main__":
    sys.exit(main())
