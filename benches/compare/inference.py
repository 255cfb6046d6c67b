"""The tables on marginals: public models against pyAgrum, and grids against exact sums on strips."""

import resource
import statistics
import time
from collections.abc import Iterator
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import mrflp
import numpy as np
from harness import Bench, Instance, Report, isolated, paragraphs, solve, table
from harness import mrflp as command
from peers import read_tables

LIMIT = 30
PEER_SECONDS, PEER_BYTES = 120, 20 * 10**9
"""What pyAgrum may take."""
LABELS = 8


def pyagrum(path: Path) -> tuple[float, list[list[float]]]:
    """Seconds of Shafer-Shenoy on one thread, and the marginals. Building the network is not timed.

    A variable with one allowed label is given as evidence. Tables are scaled to a largest entry of 1.
    """
    import pyagrum as gum

    resource.setrlimit(resource.RLIMIT_CPU, (PEER_SECONDS, PEER_SECONDS))
    resource.setrlimit(resource.RLIMIT_AS, (PEER_BYTES, PEER_BYTES))
    gum.setNumberOfThreads(1)
    sizes, tables = read_tables(path)
    network, evidence = gum.MarkovRandomField(), {}
    for variable, size in enumerate(sizes):
        network.add(gum.RangeVariable(f"v{variable}", "", 0, size - 1))
    network.beginTopologyTransformation()
    for scope, logs in tables:
        if len(scope) == 1 and (logs > -1e299).sum() == 1:
            evidence[f"v{scope[0]}"] = int(logs.argmax())
        if scope:
            # Its first variable varies fastest.
            network.addFactor([f"v{v}" for v in reversed(scope)]).fillWith(np.exp(logs - logs.max()).tolist())
    network.endTopologyTransformation()
    start = time.perf_counter()
    inference = gum.ShaferShenoyMRFInference(network)
    inference.setNumberOfThreads(1)
    inference.setEvidence(evidence)
    inference.makeInference()
    posteriors = [inference.posterior(variable) for variable in range(len(sizes))]
    return time.perf_counter() - start, [posterior.tolist() for posterior in posteriors]


def distance(found: list[list[float]], instance: Instance) -> float:
    """From the published marginals."""
    numbers = iter(instance.beside(".MAR").read_text().split()[2:])
    return statistics.mean(sum(abs(mass - float(next(numbers))) for mass in row) / 2 for row in found if next(numbers))


def peer_seconds(bench: Bench, instance: Instance) -> float | str:
    command("convert", instance.path, bench.scratch / "model.LG")
    try:
        seconds, found = isolated(pyagrum, bench.scratch / "model.LG")
    except (BrokenProcessPool, MemoryError):
        return "out of time or memory"
    except Exception:  # Its own types.
        return "raises an error"
    return seconds if distance(found, instance) < 1e-4 else "wrong answer"


def marginals(bench: Bench) -> str:
    rows, ratios = [], []
    for instance in (instance for instance in bench.instances if instance.beside(".MAR").exists()):
        runs: list[Report] = [
            solve(instance.path, "--time-limit", LIMIT, "--method", method, runs=count, command="marginals")
            for method, count in (("auto", 3), ("trw", 1))
        ]
        own, peer = runs[0], peer_seconds(bench, instance)
        if isinstance(peer, float):
            ratios.append(peer / own["seconds"])
        distances = [f"{distance(run['node_marginals'], instance):.0e}" for run in runs]
        width = own["log_z_upper_bound"] - own["log_z_lower_bound"]
        rows.append([instance.name, own["method"], own["seconds"], peer, distances[0], f"{width:.0e}", distances[1]])
    return paragraphs(
        table("Model | Method | mrflp, s | pyAgrum, s | Distance | Width of the bounds | Distance of `trw`", rows),
        f"On the {len(ratios)} models that pyAgrum finishes, mrflp is {statistics.geometric_mean(ratios):.0f} times"
        f" sooner in the geometric mean, and {min(ratios):.1f} times at least.",
    )


def grids(height: int, width: int) -> Iterator[tuple[str, mrflp.Model]]:
    from skimage import data

    rng = np.random.default_rng(0)
    noisy = data.camera()[100 : 100 + height, 150 : 150 + width] / 255 * (LABELS - 1) + rng.normal(size=(height, width))
    costs = (noisy[..., None] - np.arange(LABELS)) ** 2 / 2
    for weight in (0.5, 1.2, 3.0):
        yield f"Denoising, Potts {weight:g}", mrflp.grid(costs, mrflp.Potts(), weight)
    yield "Denoising, truncated linear", mrflp.grid(costs, mrflp.Linear(3))
    yield "Next to no data, Potts 1.5", mrflp.grid(rng.random(costs.shape) / 2, mrflp.Potts(), 1.5)
    index = np.arange(height * width).reshape(height, width)
    edges = np.r_[np.c_[index[:, :-1].ravel(), index[:, 1:].ravel()], np.c_[index[:-1].ravel(), index[1:].ravel()]]
    tables = rng.normal(0, 3, (len(edges), LABELS, LABELS))
    yield "Frustrated random tables", mrflp.graph(rng.random((index.size, LABELS)), edges, tables)


def strips(_: Bench) -> str:
    def apart(first: mrflp.Marginals, second: mrflp.Marginals) -> str:
        assert first.node_marginals is not None
        assert second.node_marginals is not None
        return f"{abs(first.node_marginals - second.node_marginals).sum(-1).mean() / 2:.3f}"

    rows = []
    for (name, strip), (_name, square) in zip(grids(256, 5), grids(256, 256), strict=True):
        exact = mrflp.marginals(strip, method="exact")
        # Without bounds `bp` has no cliques, as on a large grid.
        plain, cliques = (mrflp.marginals(strip, method="bp", bounds=bounds) for bounds in (False, True))
        trw, whole = mrflp.marginals(strip, method="trw", time_limit=10), mrflp.marginals(square, threads=1)
        width = (whole.log_z_upper_bound - whole.log_z_lower_bound) / 256**2
        rows.append([name, whole.seconds, width, *(apart(found, exact) for found in (plain, cliques, trw))])
    return table("Grid | 256x256, s | Width of the bounds per pixel | Strip: `bp` | With cliques | `trw`", rows)
