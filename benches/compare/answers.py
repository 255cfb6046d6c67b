"""Lists of labellings, against toulbar2 and against one solve."""

import gzip
import time
from functools import partial
from pathlib import Path

import mrflp
import numpy as np
from harness import Bench, isolated, medians, seconds_of, table

RUNS = 5


def by_toulbar2(path: Path, below: float | None, count: int, distance: int) -> float:
    import pytoulbar2

    start, network = time.perf_counter(), pytoulbar2.CFN(ubinit=below)
    network.Read(str(path))
    network.Solve(allSolutions=count, diversityBound=distance)
    return time.perf_counter() - start


def by_mrflp(path: Path, count: int | None, within: float | None, distance: int) -> float:
    return seconds_of(lambda: mrflp.best(mrflp.read(path), count, within, distance, threads=1))


def answers(bench: Bench) -> str:
    rows: list[list[object]] = []
    for source in bench.models.rglob("1aho.cfn.gz"):
        path = bench.scratch / source.stem
        path.write_bytes(gzip.decompress(source.read_bytes()))
        below = mrflp.solve(mrflp.read(path), exact=True).energy + 0.020001
        for name, theirs, own in (
            ("1aho: the 1,110 within 0.02", (below, 10**6, 0), (None, 0.02, 1)),
            ("1aho: ten at distance 5", (None, 10, 5), (10, None, 5)),
        ):
            sides = partial(isolated, by_toulbar2, path, *theirs), partial(isolated, by_mrflp, path, *own)
            rows.append([name, "toulbar2", *medians(RUNS, *sides)])
    rng = np.random.default_rng(0)
    for labels in (4, 32):
        chain = mrflp.grid(rng.random((10_000, labels)), rng.random((labels, labels)))
        works = partial(mrflp.solve, chain, threads=1), partial(mrflp.best, chain, 100, threads=1)
        name = f"The 100 best paths of 10,000 steps with {labels} labels"
        rows.append([name, "one solve", *medians(RUNS, *(partial(seconds_of, work) for work in works))])
    return table("List | Beside | Its time, s | mrflp, s", rows)
