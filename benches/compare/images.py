"""Models of real images, and one timed run of mrflp or of graph cuts on each. Run those in a process of their own."""

import math
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import mrflp
import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import cluster, ndimage
from skimage import data

Whole = NDArray[np.int32]
Run = dict[str, Any]


@dataclass
class Scene:
    """An edge costs its weight times ``min(abs(a - b) ** power, truncation)``."""

    costs: Whole
    weights: list[Whole]
    """One array per axis; or one for all of `edges`."""
    power: int = 1
    truncation: float = 1
    edges: Whole | None = None

    def model(self) -> mrflp.Model:
        kind = mrflp.Linear if self.power == 1 else mrflp.Quadratic
        pairwise = mrflp.Potts() if self.truncation == 1 else kind(self.truncation)
        if self.edges is None:
            return mrflp.grid(self.costs, pairwise, self.weights)
        return mrflp.graph(self.costs, self.edges, pairwise, self.weights[0])


def whole(values: NDArray[Any]) -> Whole:
    return np.asarray(np.round(values), np.int32)


def contrast(image: NDArray[Any], strength: float) -> list[Whole]:
    """Weights that fall from 1.1 to 0.1 times `strength` across a contour. The last axis is the channel."""
    jumps = [np.square(np.diff(image.astype(np.float32), axis=axis)).sum(-1) for axis in range(image.ndim - 1)]
    usual = np.mean([jump.mean() for jump in jumps])
    return [whole(strength * (np.exp(-0.5 * jump / usual) + 0.1)) for jump in jumps]


def by_colour(image: NDArray[Any], labels: int, strength: float) -> Scene:
    """Each label is one of the image's main colours."""
    palette = cluster.vq.kmeans2(image.reshape(-1, 3)[::41].astype(float), labels, minit="++", seed=0)[0]
    costs = np.stack([whole(np.sqrt(np.square(image - colour).sum(-1))) for colour in palette], -1)
    return Scene(costs, contrast(image, strength))


def as_shuffled_list(scene: Scene, weight: int) -> Scene:
    """The pixels with eight neighbours each, less one edge in a hundred, so that they are no grid."""
    number = np.arange(scene.costs[..., 0].size, dtype=np.int32).reshape(scene.costs.shape[:2])
    ends = [(number[:-1], number[1:]), (number[:, :-1], number[:, 1:]), (number[:-1, :-1], number[1:, 1:])]
    ends.append((number[:-1, 1:], number[1:, :-1]))
    edges = np.random.default_rng(0).permutation(np.vstack([np.stack(pair, -1).reshape(-1, 2) for pair in ends]))
    edges = edges[len(edges) // 100 :]
    return Scene(scene.costs.reshape(number.size, -1), [np.full(len(edges), weight, np.int32)], edges=edges)


def blobs(shape: tuple[int, ...]) -> Scene:
    """Smooth bright shapes under heavy noise."""
    rng = np.random.default_rng(1)
    scan = 100 * (ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), 5) > 0).astype(np.float32)
    scan += 80 * rng.standard_normal(shape, np.float32)
    return Scene(np.stack([whole(abs(scan - level)) for level in (0, 100)], -1), contrast(scan[..., None], 50))


def by_disparity(left: NDArray[Any], right: NDArray[Any], labels: int, strength: int, **shape: Any) -> Scene:
    costs = np.full((*left.shape[:2], labels), 60, np.int32)
    for shift in range(labels):
        mismatch = abs(left[:, shift:].astype(np.int32) - right[:, : left.shape[1] - shift]).sum(-1)
        costs[:, shift:, shift] = mismatch.clip(max=60)
    return Scene(costs, contrast(left, strength), **shape)


def by_grey_level(weight: int, power: int, truncation: float, has_hole: bool) -> Scene:
    """A noisy patch of 128x128 pixels, to be restored."""
    noisy = (data.camera()[120:248, 190:318] + np.random.default_rng(1).normal(0, 20, (128, 128))).clip(0, 255)
    weights = [np.full(shape, weight, np.int32) for shape in ((127, 128), (128, 127))]
    costs = np.square(whole(noisy)[..., None] - np.arange(256, dtype=np.int32))
    costs[54:74, 39:89] *= not has_hole
    return Scene(costs, weights, power, truncation)


TWO_LABELS: dict[str, Callable[[], Scene]] = {
    "Astronaut, 512x512": lambda: by_colour(data.astronaut(), 2, 200),
    "Tissue, 512x512": lambda: by_colour(data.immunohistochemistry(), 2, 1500),
    "Coffee, 400x600, heavy weights": lambda: by_colour(data.coffee(), 2, 3000),
    "Retina, 1411x1411": lambda: by_colour(data.retina(), 2, 400),
    "Noisy volume, 96x96x96": partial(blobs, (96, 96, 96)),
}


def many_labels(folder: Path) -> dict[str, Callable[[], Scene]]:
    """The Middlebury pairs count where `folder` has them."""

    def pair(pattern: str, labels: int, strength: int, **shape: Any) -> Callable[[], Scene] | None:
        views = [np.asarray(Image.open(path).convert("RGB")) for path in sorted(folder.rglob(pattern))]
        return (lambda: by_disparity(views[0], views[1], labels, strength, **shape)) if len(views) == 2 else None

    scenes = {
        "Coffee, 8 colours, Potts": lambda: by_colour(data.coffee(), 8, 100),
        "Cat as an edge list, 6 colours, Potts": lambda: as_shuffled_list(by_colour(data.chelsea(), 6, 1), 20),
        "Tsukuba, 16 labels, truncated linear": pair("tsukuba/*col[34].ppm", 16, 25, truncation=2),
        "Venus, 20 labels, truncated quadratic": pair("venus/im[LR].png", 20, 10, power=2, truncation=7),
        "Teddy, 60 labels, Potts": pair("teddy/im[LR].png", 60, 35),
        "Motorcycle, 64 labels, truncated linear": lambda: by_disparity(
            data.stereo_motorcycle()[0], data.stereo_motorcycle()[1], 64, 14, truncation=4
        ),
        "Restoration, 256 labels, linear": partial(by_grey_level, 30, 1, math.inf, False),
        "The same with a hole, truncated quadratic": partial(by_grey_level, 25, 2, 200, True),
    }
    return {name: make for name, make in scenes.items() if make}


def resident_bytes(field: str) -> int:
    found = re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return 1024 * int(found[1]) if found else 0


class Source(Protocol):
    @property
    def costs(self) -> NDArray[Any]: ...

    def model(self) -> mrflp.Model: ...


def run_mrflp(scene: Source, gap: float, threads: int = 1, peer_energy: float = 0, within: float = 1e-4) -> Run:
    """From arrays to labels. `level` is when the energy came within that share of the peer's."""
    Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
    before, start = resident_bytes("VmRSS"), time.perf_counter()
    model = scene.model()
    built = time.perf_counter() - start
    solution = mrflp.solve(model, gap=gap, threads=threads, time_limit=600)
    seconds, grown = time.perf_counter() - start, resident_bytes("VmHWM") - before
    level = next((built + now.seconds for now in solution.trace if now.energy <= (1 + within) * peer_energy), math.inf)
    facts = {"energy": solution.energy, "gap": solution.gap, "optimal": solution.labels_optimal, "level": level}
    return facts | {"seconds": seconds, "bytes": grown / scene.costs.size}


def run_certified(scene: Source, gap: float, certificate: Path | None) -> Run:
    model, start = scene.model(), time.perf_counter()
    mrflp.solve(model, gap=gap, threads=1, certificate=certificate)
    solved = time.perf_counter()
    assert certificate is None or mrflp.verify(model, certificate).verified
    return {"seconds": solved - start, "checking": time.perf_counter() - solved}


def brush_strokes(labels: NDArray[Any], count: int) -> NDArray[Any]:
    """The label to which each pixel is pinned, or -1: strokes of 240 by 7 pixels that contradict their middle."""
    pinned, rng = np.full(labels.shape, -1), np.random.default_rng(0)
    while (pinned >= 0).mean() < 0.01:
        middle, angle = rng.integers(130, np.array(labels.shape) - 130), np.pi * rng.random()
        for y, x in (middle + np.outer(np.arange(-120, 120), [np.sin(angle), np.cos(angle)])).astype(int):
            pinned[y - 3 : y + 4, x - 3 : x + 4] = (labels[tuple(middle)] + 1) % count
    return pinned


def scattered_strokes(labels: NDArray[Any], count: int) -> NDArray[Any]:
    """The same for strokes of 50 by 1 pixels, of which every second confirms its middle."""
    pinned, rng = np.full(labels.size, -1), np.random.default_rng(0)
    for stroke, start in enumerate(50 * rng.choice(labels.size // 50, labels.size // 5000, replace=False)):
        pinned[start : start + 50] = (labels.flat[start + 25] + stroke % 2) % count
    return pinned.reshape(labels.shape)


def run_strokes(scene: Scene, draw: Callable[[NDArray[Any], int], NDArray[Any]], runs: int) -> list[float]:
    """The median seconds of a cold and of a warm solve after strokes have pinned 1% of the pixels."""
    model, count = scene.model(), scene.costs.shape[-1]
    first = mrflp.solve(model, threads=1)
    assert first.labels is not None
    pinned = draw(first.labels, count)[..., None]
    changed = model.with_unaries(np.where((pinned < 0) | (pinned == np.arange(count)), scene.costs, np.inf))

    def seconds(start: mrflp.Solution | None) -> float:
        began = time.perf_counter()
        found = mrflp.solve(changed, threads=1, warm_start=start)
        assert found.labels_optimal or (count > 2 and found.status == "converged")
        return time.perf_counter() - began

    return list(np.median([[seconds(None), seconds(first)] for _ in range(runs)], 0))


def run_graph_cuts(scene: Scene) -> Run:
    """PyMaxflow for two labels. Otherwise gco's expansion, or its swap for quadratic costs, until no move helps."""
    import gco
    import maxflow

    shape, count = scene.costs.shape[:-1], scene.costs.shape[-1]
    start = time.perf_counter()
    if count == 2:
        graph = maxflow.GraphInt(math.prod(shape), sum(weights.size for weights in scene.weights))
        nodes = graph.add_grid_nodes(shape)
        for axis, weights in enumerate(scene.weights):
            ends = (np.delete(nodes, dropped, axis).ravel() for dropped in (-1, 0))
            graph.add_edges(*ends, weights.ravel(), weights.ravel())
        graph.add_grid_tedges(nodes, scene.costs[..., 1], scene.costs[..., 0])
        graph.maxflow()
        labels = graph.get_grid_segments(nodes)
    else:
        apart = abs(np.subtract.outer(range(count), range(count)))
        table, move = whole(np.minimum(apart**scene.power, scene.truncation)), ["expansion", "swap"][scene.power - 1]
        if scene.edges is None:
            labels = gco.cut_grid_graph(scene.costs, table, *scene.weights, n_iter=-1, algorithm=move)
        else:
            edges, options = np.sort(scene.edges), {"n_iter": -1, "algorithm": move, "down_weight_factor": 1}
            labels = gco.cut_general_graph(edges, scene.weights[0], scene.costs, table, **options)
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "energy": scene.model().energy(labels.ravel().astype(int))}
