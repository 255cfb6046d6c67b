"""Models with large factors, against the tools that specialise in them."""

import importlib.util
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType

import moves
import mrflp
import numpy as np
from harness import ROOT, Bench, medians, table
from images import whole
from scipy import optimize, sparse, spatial
from skimage import data, segmentation
from tables import Array, Task, by_difference, classes, constant

Sides = tuple[Callable[[], float], Callable[[], float]]
"""The peer and mrflp. Each returns its seconds, and the peer runs first."""
TRACKING_GAP = 2e-3
LEVEL = 1e-4
LIMIT = 60.0


def example(name: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, ROOT / "examples/python" / f"{name}.py")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def seconds_until(build: Callable[[], mrflp.Model], is_done: Callable[[mrflp.Progress], bool]) -> float:
    start = time.perf_counter()
    solution = mrflp.solve(build(), exact=True, threads=1, time_limit=LIMIT, callback=is_done)
    return time.perf_counter() - start if solution.status != "time_limit" else math.inf


def until_level(peer: Callable[[], tuple[float, float]], build: Callable[[], mrflp.Model]) -> Sides:
    """`peer` returns its seconds and its energy."""
    energy = math.nan

    def theirs() -> float:
        nonlocal energy
        seconds, energy = peer()
        return seconds

    return theirs, lambda: seconds_until(build, lambda now: now.energy <= energy + LEVEL * abs(energy))


def tracking(frames: int, cells: int) -> Sides:
    tracker = example("track_cells")
    detections = tracker.simulate(frames, cells)
    events, count = tracker.events_of(detections), len(detections)
    flows = sparse.hstack([-sparse.eye(count), sparse.csr_array((count, len(events)))])
    rows = sparse.vstack([flows, flows]).tolil()
    for column, (_, _, sources, targets) in enumerate(events, count):
        rows[[*sources, *(count + target for target in targets)], column] = 1
    costs, balance = [-tracker.REWARD] * count + [own[1] for own in events], optimize.LinearConstraint(rows, 0, 0)

    def highs() -> float:
        start = time.perf_counter()
        optimize.milp(costs, constraints=balance, bounds=(0, 1), integrality=1, options={"mip_rel_gap": TRACKING_GAP})
        return time.perf_counter() - start

    def is_close(now: mrflp.Progress) -> bool:
        return now.energy - now.energy_lower_bound <= TRACKING_GAP * abs(now.energy) < math.inf

    return highs, partial(seconds_until, partial(tracker.model_of, count, events), is_close)


def write_matching(path: Path, points: int, choices: int) -> None:
    """Points beside a turned and jittered copy. Near pairs should keep their distance."""
    rng, turn = np.random.default_rng(0), 0.6 / math.sqrt(points)
    left = math.sqrt(points) * (rng.random((points, 2)) - 0.5)
    right = rng.permutation(left @ [[1, turn], [-turn, 1]] + rng.normal(0, 0.12, left.shape))
    near, tree = spatial.KDTree(right).query(left, choices)[1], spatial.KDTree(left)
    assignments = [f"a {number} {number // choices} {j} -0.2" for number, j in enumerate(near.ravel())]
    pairs = []
    for i, k in sorted(tree.query_pairs(1.5)):
        stretch = abs(spatial.distance.cdist(right[near[i]], right[near[k]]) - math.dist(left[i], left[k]))
        for a, b in np.argwhere(near[i, :, None] != near[k]):
            pairs.append(f"e {i * choices + a} {k * choices + b} {min(3 * stretch[a, b], 1.5) - 1:.5f}")
    path.write_text("\n".join([f"p {points} {points} {len(assignments)} {len(pairs)}", *assignments, *pairs, ""]))


def matching(folder: Path, points: int, choices: int) -> Sides:
    import pylibmgm

    path = folder / "points.dd"
    write_matching(path, points, choices)
    theirs, model = pylibmgm.io.parse_dd_file_gm(path), mrflp.read(path)

    def fusion() -> tuple[float, float]:
        start = time.perf_counter()
        labels = np.array(pylibmgm.solver.solve_gm(theirs).labeling())
        return time.perf_counter() - start, model.energy(np.where(labels < 0, points, labels))

    return until_level(fusion, lambda: model)


def palette(side: int, colours: int, price: int) -> Sides:
    """Each colour that a picture uses has a price."""
    pixels, rng = data.coffee()[:side, 200 : 200 + side].astype(float), np.random.default_rng(0)
    offered = rng.choice(pixels.reshape(-1, 3), colours)
    costs = whole(spatial.distance.cdist(pixels.reshape(-1, 3), offered)).reshape(side, side, colours)
    weights = constant(costs.shape, 12)
    task = Task(costs, by_difference(colours, np.sign), weights, "expansion")
    build = partial(mrflp.grid, costs, weights=12, label_costs=np.full(colours, price))

    def expansion() -> tuple[float, float]:
        start = time.perf_counter()
        labels = moves.by_gco(task, costs.reshape(-1, colours), np.append(*weights), price)
        return time.perf_counter() - start, build().energy(labels.reshape(side, side))

    return until_level(expansion, build)


def superpixels(side: int, labels: int) -> Sides:
    image = data.chelsea()[:side, :side]
    task, regions = classes(image, labels), segmentation.slic(image, side * side // 120, start_label=0)
    members: list[Array] = [np.flatnonzero(regions == region) for region in np.unique(regions)]
    cliques = [(own, mrflp.RobustPotts(400.0 * len(own), 0.25)) for own in members]

    def solve(factors: list[tuple[Array, mrflp.RobustPotts]]) -> float:
        start = time.perf_counter()
        mrflp.solve(mrflp.grid(task.costs, task.tables, task.weights, factors=factors), gap=1e-3, threads=1)
        return time.perf_counter() - start

    return partial(solve, []), partial(solve, cliques)


def counts(bench: Bench) -> str:
    races: dict[str, tuple[str, Callable[[], Sides]]] = {
        "Tracking 100 cells over 20 frames": ("HiGHS", partial(tracking, 20, 100)),
        "Matching 500 points, with 7 choices each": ("pylibmgm", partial(matching, bench.scratch, 500, 7)),
        "160x160 pixels, 80 colours with label costs": ("gco", partial(palette, 160, 80, 8000)),
        "300x300 pixels, 14 labels, robust Potts on superpixels": ("mrflp without them", partial(superpixels, 300, 14)),
    }
    rows = []
    for name, (peer, make) in races.items():
        theirs, own = medians(3, *make())
        rows.append([name, peer, theirs, own, theirs / own])
    return table("Model | Peer | Its time, s | mrflp, s | Times sooner", rows)
