"""A hundred million rows from Parquet files, on two workers of 3 GB each.

The files take 4 GB of the temporary folder. Units straddle them.
"""

import tempfile
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import grouppanel as gp

FORMULA = "y ~ x0 + x1 + x2 + (1 + x0 | id)"
PERIODS, ROWS_A_FILE = 100, 999_983
FITS = {
    "MixedCoefREML": {},
    "GFE": {},
    "GRE": {"n_groups": 3},
    "QuasiBayesGrouped": {
        "n_groups": 3,
        "learning_rate": 0.5,
        "draws": 200,
        "burn": 100,
    },
}


def write_panel(folder, n_units):
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=n_units) - 1.0
    level = 1.5 * group + 0.3 * rng.normal(size=n_units)
    slope = 0.3 * group + 0.1 * rng.normal(size=n_units)
    n_rows = n_units * PERIODS
    for first in range(0, n_rows, ROWS_A_FILE):
        unit, period = np.divmod(
            np.arange(first, min(first + ROWS_A_FILE, n_rows)), PERIODS
        )
        x0, x1, x2, noise = rng.normal(size=(4, len(unit)))
        y = level[unit] + slope[unit] * x0 + 0.3 * x1 + noise
        rows = pd.DataFrame(
            {"id": unit, "t": period, "y": y, "x0": x0, "x1": x1, "x2": x2}
        )
        rows.to_parquet(Path(folder) / f"{first:010}.parquet", index=False)


def fit(name, folder):
    """Go from the files to the printed summary; return the result and two times."""
    import dask.dataframe as dd

    start = time.perf_counter()
    model = getattr(gp, name).from_formula(FORMULA, dd.read_parquet(folder), time="t")
    built = time.perf_counter()
    res = model.fit(**FITS[name])
    str(res.summary())
    return res, built - start, time.perf_counter() - start


def _peak_megabytes():
    from tests.benchmarks.resources import _peak_bytes

    return _peak_bytes() / 1e6


def _kill_a_worker(client):
    import os
    import signal

    os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)


def table(sizes=(100_000, 1_000_000), names=tuple(FITS)):
    from distributed import Client, LocalCluster

    limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "3GB"}
    with (
        tempfile.TemporaryDirectory() as small,
        tempfile.TemporaryDirectory() as large,
        LocalCluster(**limits, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", gp.PanelWarning)
        write_panel(small, sizes[0])
        write_panel(large, sizes[1])
        whole = pd.read_parquet(small)
        fit(names[0], small)  # the workers import the package

        rows = [f"{size * PERIODS:,} rows" for size in sizes]
        print(f"| Model | {rows[0]} | {rows[1]} | Reading | Ratio | From pandas |")
        print("|---|--:|--:|--:|--:|--:|")
        for name in names:
            res, _, seconds = fit(name, small)
            model = getattr(gp, name).from_formula(FORMULA, whole, time="t")
            expected = model.fit(**FITS[name])
            ratios = pd.concat([res.params / expected.params, res.bse / expected.bse])
            undisturbed, reading, longer = fit(name, large)
            print(
                f"| {name} | {seconds:.1f} s | {longer:.1f} s | {reading:.1f} s "
                f"| {longer / seconds:.1f} | {(ratios - 1).abs().max():.0e} |",
                flush=True,
            )
            if name == names[0]:
                first, halfway = undisturbed, reading / 2

        peak = max(client.run(_peak_megabytes).values())
        print(f"\nThe workers' peak memory was {peak:,.0f} MB.")
        threading.Timer(halfway, _kill_a_worker, [client]).start()
        again, _, seconds = fit(names[0], large)
        is_same = again.params.equals(first.params) and again.bse.equals(first.bse)
        print(
            f"With a worker killed after {halfway:.0f} s, {names[0]} took "
            f"{seconds:.0f} s, and its result was {'the same' if is_same else 'OTHER'}."
        )
