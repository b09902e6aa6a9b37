"""Run the benchmarks and print Markdown tables.

    python -m tests.benchmarks [any of the names in PEERS and TABLES]

The exit status is 1 if our answer and a peer's disagree. A missed target is reported.
"""

import importlib
import os
import platform
import sys

from tests.benchmarks import partitioned, resources, unpaired
from tests.benchmarks.harness import PeerMissing

PEERS = (
    "small_reml",
    "mixed",
    "logit",
    "fixed_effects",
    "leave_out",
    "gfe",
    "gre",
    "mixture",
    "quasibayes",
)
TABLES = resources.TABLES | unpaired.TABLES | {"dask": partitioned.table}


def seconds(value):
    if value >= 0.1:
        return f"{value:.3g} s"
    return f"{value * 1e3:.3g} ms" if value >= 1e-4 else f"{value * 1e6:.3g} µs"


def against_peers(modules):
    print("| Job | Peer | Ours | Peer's | Ratio | Target | Answers |")
    print("|---|---|--:|--:|--:|---|---|")
    agree = True
    for module in modules:
        for job in importlib.import_module(f"tests.benchmarks.{module}").JOBS:
            try:
                rows = job()
            except (PeerMissing, ModuleNotFoundError) as missing:
                print(f"| {job.__name__} | not run: {missing} | | | | | |")
                continue
            for row in rows:
                agree &= row.agrees
                target = ""
                if row.target is not None:
                    met = "met" if row.ratio >= row.target else "missed"
                    target = f"{row.target:,g}x, {met}"
                print(
                    f"| {row.job} | {row.peer_name} | {seconds(row.ours)} "
                    f"| {seconds(row.peer)} | {row.ratio:,.1f}x | {target} "
                    f"| {'' if row.agrees else 'DISAGREE: '}{row.check} |",
                    flush=True,
                )
    return agree


def main(chosen):
    known = [*PEERS, *TABLES]
    if unknown := set(chosen) - set(known):
        sys.exit(f"Unknown benchmark {sorted(unknown)}; choose from {known}.")
    chosen = chosen or known
    cores, version = os.cpu_count(), platform.python_version()
    print(f"{platform.machine()}, {cores} cores, Python {version}\n")
    modules = [name for name in chosen if name in PEERS]
    agree = against_peers(modules) if modules else True
    for name in chosen:
        if name in TABLES:
            print()
            TABLES[name]()
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
