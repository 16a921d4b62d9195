"""A fit to Parquet on a local Dask cluster, against a bare Dask pass that forms X'X."""

import argparse
import tempfile
import threading
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster
from reporting import machine, markdown, publish
from speed import seconds, source

from cvcistats import cvci

PARTITION_ROWS = 1_000_000


def write_partition(folder, index, columns):
    frame, _ = source(PARTITION_ROWS, 10, index + 1)
    frame[columns].to_parquet(Path(folder) / f"part.{index}.parquet")


def cross_products(part):
    values = part.to_numpy(dtype=float)
    return values.T @ values


def with_peak_memory(work, workers):
    """The seconds taken, and the largest resident size of any worker, sampled every 20 ms."""
    sizes, finished = [], threading.Event()

    def watch():
        while not finished.wait(0.02):
            sizes.extend(worker.memory_info().rss for worker in workers)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        return seconds(work), max(sizes) / 1e9
    finally:
        finished.set()
        watcher.join()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=50, help="of rows, at 0.1 GB of disk each")
    parser.add_argument("--write", action="store_true", help="update the manual")
    args = parser.parse_args()
    exp, formula = source(500, 10, 0)
    columns = formula.replace("~", "+").split(" + ")
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            memory_limit="4GB",
        ) as cluster,
        Client(cluster) as client,
    ):
        dask.compute(
            [dask.delayed(write_partition)(folder, i, columns) for i in range(args.millions)]
        )
        client.restart()  # so that making the data does not count towards the workers' memory
        workers = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]

        def bare():
            parts = dd.read_parquet(folder).to_delayed()
            return sum(dask.compute(*map(dask.delayed(cross_products), parts)))

        def fit():
            return cvci(formula, None, exp, dd.read_parquet(folder))

        started = time.perf_counter()
        res = fit()  # also loads the package on the workers, and the files into the disk cache
        first = time.perf_counter() - started
        runs = np.array(
            [[with_peak_memory(work, workers) for work in (bare, fit)] for _ in range(3)]
        )
    times = np.median(runs[:, :, 0], axis=0)
    table = pd.DataFrame(
        {
            "Work": ["Bare pass forming X'X", "Default `cvci` call"],
            "Seconds": times.round(1),
            "Ratio": [1, np.median(runs[:, 1, 0] / runs[:, 0, 0]).round(2)],
            "Peak GB of a worker": runs[:, :, 1].max(axis=0).round(2),
        }
    )
    text = (
        f"{res.nobs_obs:,} rows × 10 covariates; medians of three runs after a first fit of "
        f"{first:.0f} seconds. Two workers of one thread, Dask {dask.__version__}, on {machine()}."
    )
    publish("dask", f"{markdown(table)}\n\n{text}", args.write)


if __name__ == "__main__":
    main()
