"""On worker processes: what travels, and what the loss of a worker changes."""

import os
import pickle
from pathlib import Path

import dask
import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import grouppanel as gp
from tests.partitioned.common import ORDERS, assert_close, simulate, split

pytestmark = pytest.mark.xdist_group("cluster")


def dies_once(rows, folder, at_call):
    """Pass rows on, but end the worker's process at one of the calls."""
    n_calls = len(list(Path(folder).iterdir()))
    (Path(folder) / f"{n_calls}-{os.getpid()}").touch()
    if n_calls >= at_call and not (Path(folder).parent / "died").exists():
        (Path(folder).parent / "died").touch()
        os._exit(1)
    return rows


def test_a_lost_worker_changes_nothing(panel, tmp_path):
    data, folder = ORDERS["shuffled"](panel), tmp_path / "calls"
    folder.mkdir()

    def cubed(x):  # a local function, which only cloudpickle can send
        return x**3

    def fit(frame, cubed=cubed):
        formula = "y ~ lag(x) + center(u) + cubed(z) + sector + (1 | id)"
        return gp.MixedCoefREML.from_formula(formula, frame, time="year").fit()

    undisturbed, expected = fit(split(data)), fit(data)
    frame = split(data).map_partitions(dies_once, str(folder), 7, meta=data.iloc[:0])
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler=client),
    ):
        found = fit(frame)
        assert (tmp_path / "died").exists()
        assert found.params.equals(undisturbed.params)
        assert found.bse.equals(undisturbed.bse)
        assert_close(found.resid, expected.resid)


def test_only_statistics_reach_the_caller(monkeypatch):
    """What comes back does not grow with the periods, and no rows are regrouped."""
    sizes = []

    def measured(graph, keys, **options):
        results = dask.get(graph, keys, **options)
        sizes[-1] += len(pickle.dumps(results))
        return results

    monkeypatch.setattr("grouppanel.panel.partitioned.partitions._split", None)
    for n_periods in (30, 300):
        few = ORDERS["shuffled"](simulate(n_periods=30)[["id", "y", "x", "sector"]])
        data = pd.concat([few] * (n_periods // 30), ignore_index=True)
        frame = dd.from_pandas(data, 3)
        sizes.append(0)
        with dask.config.set(scheduler=measured):
            model = gp.GFE.from_formula("y ~ x + sector + (1 | id)", frame)
        assert_close(
            model.fit().bse, gp.GFE.from_formula(model.formula, data).fit().bse
        )
    assert sizes[1] < 1.3 * sizes[0] < len(pickle.dumps(data)) / 4
