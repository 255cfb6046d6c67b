"""Pairwise models whose costs are tables, label sets or convex functions, with integer costs for the peers' sake."""

import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import mrflp
import numpy as np
from images import Whole, by_disparity, contrast, whole
from numpy.typing import NDArray
from PIL import Image
from scipy import cluster, ndimage, spatial
from skimage import data

Array = NDArray[Any]
BAN = 100_000


@dataclass
class Task:
    costs: Array
    tables: Whole | list[Whole]
    """One table, or for each axis of a grid one per edge."""
    weights: list[Whole]
    """One array per axis; or one for all of `edges`."""
    peer: str
    edges: Whole | None = None
    gap: float = 1e-3

    def model(self) -> mrflp.Model:
        if self.edges is None:
            return mrflp.grid(self.costs, self.tables, self.weights)
        return mrflp.graph(self.costs, self.edges, self.tables, self.weights[0])


def by_difference(labels: int, cost: Callable[[Array], Array]) -> Whole:
    return whole(cost(abs(np.subtract.outer(range(labels), range(labels)))))


def constant(shape: tuple[int, ...], weight: int) -> list[Whole]:
    return [np.full((shape[0] - 1, shape[1]), weight, np.int32), np.full((shape[0], shape[1] - 1), weight, np.int32)]


def classes(image: Array, labels: int, change: str = "") -> Task:
    """Each class is a colour, which a noisy classifier sees. Weights and table are in hundredths."""
    palette = cluster.vq.kmeans2(image.reshape(-1, 3)[::97].astype(float), labels, minit="++", seed=0)[0]
    seen = image + np.random.default_rng(0).normal(0, 15, image.shape)
    costs = whole(100 * spatial.distance.cdist(seen.reshape(-1, 3), palette)).reshape(*image.shape[:2], labels)
    table, weights = by_difference(labels, lambda apart: 100 * (apart > 0)), contrast(image, 25)
    if change == "one pair":
        table[1, 2] = table[2, 1] = 97
    elif change == "huge weights":
        weights[0][50:250:5, 120] = 50_000
    elif change == "metric":
        apart = spatial.distance.cdist(palette, palette)
        table = whole((50 + 50 * apart / apart.max()) * (apart > 0))
    return Task(costs, table, weights, "expansion")


def stereo(views: list[Array], labels: int, strength: int, cost: Callable[[Array], Array]) -> Task:
    scene = by_disparity(views[0], views[1], labels, strength)
    return Task(scene.costs, by_difference(labels, cost), scene.weights, "swap")


def hues(image: Array, labels: int) -> Task:
    """Labels are angles on the colour wheel."""
    wheel = (image + np.random.default_rng(0).normal(0, 20, image.shape)) @ np.exp(2j * np.pi * np.arange(3) / 3)
    costs = whole(abs(wheel)[..., None] - (wheel[..., None] * np.exp(-2j * np.pi * np.arange(labels) / labels)).real)
    table = by_difference(labels, lambda apart: np.minimum(apart, labels - apart))
    return Task(costs, table, constant(image.shape, 4), "expansion")


def motion(image: Array, radius: int) -> Task:
    """Labels are steps in the plane, and each of a few regions has moved by one."""
    rng, side = np.random.default_rng(0), 2 * radius + 1
    steps = np.stack(np.divmod(np.arange(side**2), side), -1) - radius
    views = np.stack([np.roll(image, step, (0, 1)) for step in steps], 2).astype(np.int32)
    regions = ndimage.gaussian_filter(rng.normal(size=(*image.shape[:2], 6)), (20, 20, 0)).argmax(-1)
    moved = np.take_along_axis(views, rng.integers(side**2, size=6)[regions, None, None], 2)
    costs = whole(abs(views - moved - rng.normal(0, 5, moved.shape)).sum(-1).clip(max=50))
    table = whole(spatial.distance.cdist(steps, steps, "cityblock").clip(max=3))
    return Task(costs, table, constant(image.shape, 10), "expansion")


def nearby_sites(points: int, labels: int) -> Task:
    """Each point of a triangulation chooses one of the eight sites nearest to it."""
    rng = np.random.default_rng(0)
    places = rng.random((points, 2))
    starts, others = spatial.Delaunay(places).vertex_neighbor_vertices
    edges = np.stack([np.repeat(np.arange(points), np.diff(starts)), others], -1).astype(np.int32)
    edges = edges[edges[:, 0] < edges[:, 1]]
    apart, sites = spatial.KDTree(rng.random((labels, 2))).query(places, 8)
    costs = np.full((points, labels), np.inf, np.float32)
    np.put_along_axis(costs, sites, np.round(300 * np.sqrt(labels) * apart + rng.uniform(0, 400, apart.shape)), 1)
    return Task(costs, by_difference(labels, np.sign), [np.full(len(edges), 120, np.int32)], "sparse", edges)


def seams(layers: Array, allowed: Array, covers: Array | None = None) -> Task:
    """Photographs as (H, W, L, 3). A seam pays for how its two differ on both its sides, if they cover it."""
    labels = layers.shape[2]
    misfits = np.stack([whole(np.linalg.norm(layers - layers[:, :, [label]], axis=-1)) for label in range(labels)], -1)
    if covers is not None:
        misfits[covers[..., None] != covers[:, :, None]] = BAN
        misfits[~(covers[..., None] | covers[:, :, None])] = 0
    tables = [misfits[1:] + misfits[:-1], misfits[:, 1:] + misfits[:, :-1]]
    costs = whole(BAN * (allowed.any(-1, keepdims=True) & ~allowed))
    return Task(
        costs,
        [table + by_difference(labels, np.sign) for table in tables],
        constant(layers.shape, 1),
        "fusion",
        gap=0.01,
    )


def exposures(image: Array, labels: int, is_strip: bool) -> Task:
    """Copies that are a little out of line. Each covers a strip, or has a patch that must be kept."""
    rng, (height, width) = np.random.default_rng(0), image.shape[:2]
    copies = [np.roll(image, rng.integers(-3, 4, 2), (0, 1)) * rng.uniform(0.92, 1.08) for _ in range(labels)]
    allowed = np.zeros((height, width, labels), bool)
    for label in range(labels):
        y, x = rng.integers(height - 20), label * width // labels
        allowed[
            np.s_[:, max(0, x - 35) : x + width // labels + 35, label]
            if is_strip
            else np.s_[y : y + 20, x : x + 40, label]
        ] = 1
    return seams(np.stack(copies, 2) + rng.normal(0, 2, (height, width, labels, 3)), allowed)


def read_pixels(path: Path) -> Array:
    """Without the optional chunks of a PNG file, since Pillow refuses some of the study's."""
    content = path.read_bytes()
    bare, rest = content[:8], content[8:]
    while rest:
        length = int.from_bytes(rest[:4], "big") + 12
        bare, rest = bare + (rest[:length] if rest[4:5].isupper() else b""), rest[length:]
    return np.asarray(Image.open(io.BytesIO(bare)).convert("RGB"), np.float32)


def panorama(paths: list[Path]) -> Task:
    layers = np.stack([read_pixels(path) for path in paths], 2)
    covers = layers.max(-1) > 0
    return seams(layers, covers, covers)


def unwrapping(image: Array, labels: int) -> Task:
    """Labels count the turns of a noisy phase, so each edge has its own shift."""
    relief = ndimage.gaussian_filter(image.astype(float), 9)
    turns = (labels - 4) * (relief - relief.min()) / np.ptp(relief)
    phase = (turns + np.random.default_rng(0).normal(0, 0.12, turns.shape)) % 1
    differences = np.subtract.outer(range(labels), range(labels))
    tables = [whole(abs(differences - np.round(np.diff(phase, axis=axis))[..., None, None])) for axis in (0, 1)]
    return Task(np.zeros((*image.shape, labels), np.int32), tables, constant(image.shape, 1), "jumps")


def inpainting(image: Array, cost: Callable[[Array], Array], weight: int) -> Task:
    noisy = whole(image + np.random.default_rng(0).normal(0, 15, image.shape))
    costs = np.square(noisy[..., None] - np.arange(256, dtype=np.int32))
    costs[60:100, 40:150] = 0
    return Task(costs, by_difference(256, cost), constant(image.shape, weight), "jumps")


def huber(apart: Array) -> Array:
    return np.where(apart < 3, apart**2, 6 * apart - 9)


def tile(task: Task, side: int) -> Task:
    down, across = (weights[100:, 100:] for weights in task.weights)
    weights = [down[: side - 1, :side].copy(), across[:side, : side - 1].copy()]
    return replace(task, costs=task.costs[100 : 100 + side, 100 : 100 + side].copy(), weights=weights)


def tasks(folder: Path) -> dict[str, Callable[[], Task]]:
    """The Middlebury data count where `folder` has them."""
    cat, photographs = data.chelsea(), sorted(folder.rglob("panorama/*.PNG"))
    venus = [np.asarray(Image.open(path).convert("RGB")) for path in sorted(folder.rglob("venus/im[LR].png"))]
    found = {
        "Cat, 14 classes, Potts": partial(classes, cat, 14),
        "The same with 3% off one pair": partial(classes, cat, 14, "one pair"),
        "The same with 40 huge weights": partial(classes, cat, 14, "huge weights"),
        "The same with a metric table": partial(classes, cat, 14, "metric"),
        "Venus, two penalties": venus and partial(stereo, venus, 20, 8, lambda d: np.where(d < 2, d, 6)),
        "Venus, truncated Huber": venus and partial(stereo, venus, 20, 3, lambda d: huber(d).clip(max=21)),
        "Coffee, 24 cyclic labels": partial(hues, data.coffee()[50:350, 150:450], 24),
        "Motion, 49 planar labels": partial(motion, data.astronaut()[:240, 100:340], 3),
        "Triangulation, 8 of 400 labels": partial(nearby_sites, 60_000, 400),
        "Seams between 6 strips": partial(exposures, cat, 6, True),
        "Seams around 4 patches": partial(exposures, cat[:, :360], 4, False),
        "Seams of the Middlebury panorama": photographs and partial(panorama, photographs),
        "Phase unwrapping, 16 labels": partial(unwrapping, data.camera()[100:400, 100:400], 16),
        "Inpainting, 256 labels, Huber": partial(inpainting, data.camera()[80:260, 150:350], huber, 8),
        "A tile of 40x40, 6 classes, metric": lambda: tile(classes(cat, 6, "metric"), 40),
    }
    return {name: make for name, make in found.items() if callable(make)}
