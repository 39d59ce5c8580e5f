import os
import time
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pytest

import pwl_numba as pwl
from pwl_numba import examples


def test_arrays_series_and_weights():
    sample, weights = examples.treaty(120_000), np.arange(120_000) % 4
    array = da.from_array(sample, chunks=11_000)
    frame = dd.from_pandas(pd.DataFrame({"x": sample, "w": weights}), npartitions=5)
    for lazy, lazy_weights in [
        (array, da.from_array(weights)),
        (array, weights),
        (frame.x, frame.w),
    ]:
        dist = pwl.compress(lazy, weights=lazy_weights)
        assert pwl.tvar_error(dist, sample, weights=weights) <= dist.certificate.achieved <= 1e-3
    dist = pwl.WassersteinCompressor().compress(array[array > 0])
    assert pwl.wasserstein_distance(dist, sample[sample > 0]) <= dist.certificate.achieved
    with pytest.raises(ValueError, match="block 1.*NaN"):
        pwl.compress(da.from_array(np.array([1, 2, 3, np.nan]), chunks=2))
    with pytest.raises(ValueError, match="one-dimensional"):
        pwl.compress(da.ones((4, 4)))


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(tmp_path):
    """The blocks wait at a gate, so the restart is sure to come in the middle of the run."""

    def block(values, block_id=None):
        (tmp_path / f"{block_id[0]}-{os.getpid()}").touch()
        deadline = time.monotonic() + 60
        while (
            block_id[0] % 8 == 3
            and not (tmp_path / "gate").exists()
            and time.monotonic() < deadline
        ):
            time.sleep(0.02)
        return values

    sample = examples.pareto(480_000)
    lazy = da.from_array(sample, chunks=20_000).map_blocks(block, meta=np.empty(0))
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(
            processes=True, local_directory=tmp_path / "work", **options
        ) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        before = set(client.run(os.getpid).values())
        running = pool.submit(pwl.compress, lazy)
        while not running.done() and not any(
            int(p.name.split("-")[0]) % 8 == 3 for p in tmp_path.glob("*-*")
        ):
            time.sleep(0.02)
        client.restart_workers([next(iter(client.nthreads()))], timeout=60)
        assert not running.done()
        (tmp_path / "gate").touch()
        dist = running.result(120)
        assert set(client.run(os.getpid).values()) != before
    assert not list(tmp_path.glob(f"*-{os.getpid()}"))  # no block came to this process
    assert dist.certificate.sample_size == sample.size
    assert pwl.tvar_error(dist, sample) <= dist.certificate.achieved <= 1e-3
