"""Print the bias, coverage and width of each class's default: docs/coverage.md."""

import argparse
import importlib.util
import inspect
import json
from pathlib import Path

from joblib import Parallel, delayed

from tests.coverage.designs import DESIGNS
from tests.coverage.simulate import FIXED_EFFECTS, REPLICATIONS, replicate, summarise


def designs_in(path):
    """Return a file's designs: its functions whose only required argument is `rng`."""
    spec = importlib.util.spec_from_file_location("designs", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)

    def is_design(function):
        parameters = inspect.signature(function).parameters.values()
        return [p.name for p in parameters if p.default is p.empty] == ["rng"]

    functions = (f for f in vars(module).values() if inspect.isfunction(f))
    return [function for function in functions if is_design(function)]


def run(estimator, design, seed):
    labels = {"design": design.__name__, "estimator": estimator, "seed": seed}
    return [labels | row for row in replicate(estimator, design, seed)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--classes", nargs="+", default=list(REPLICATIONS))
    parser.add_argument("--designs", type=Path, help="a file with further designs")
    parser.add_argument("--only", nargs="+", help="the names of some designs")
    parser.add_argument("--replications", type=int, help="for every class")
    parser.add_argument("--log", type=Path, help="keep each fit here, to resume a run")
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()

    designs = [*(designs_in(given.designs) if given.designs else []), *DESIGNS]
    designs = {
        d.__name__: d for d in designs if d.__name__ in (given.only or [d.__name__])
    }
    counts = {name: given.replications or REPLICATIONS[name] for name in given.classes}
    counts = {FIXED_EFFECTS: max(counts.values())} | counts
    wanted = [
        (estimator, name, seed)
        for name in designs
        for estimator, count in counts.items()
        for seed in range(count)
    ]
    rows = []
    if given.log and given.log.exists():
        rows = [json.loads(line) for line in given.log.read_text().splitlines()]
    done = {(row["estimator"], row["design"], row["seed"]) for row in rows}
    tasks = (
        delayed(run)(e, designs[d], s) for e, d, s in wanted if (e, d, s) not in done
    )
    for found in Parallel(given.jobs, return_as="generator")(tasks):
        rows += found
        if given.log:
            with given.log.open("a") as log:
                log.writelines(json.dumps(row) + "\n" for row in found)

    by_fit = {}
    for row in rows:
        by_fit.setdefault((row["estimator"], row["design"], row["seed"]), {})[
            row["term"]
        ] = row
    rows = [row for key in wanted for row in by_fit.get(key, {}).values()]
    print(summarise(rows).to_string())


if __name__ == "__main__":
    main()
