"""Models whose shape makes them easy, against what a user would write in NumPy, or against graph cuts."""

import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import moves
import mrflp
import numpy as np
from harness import Bench, isolated, medians, seconds_of, table
from images import resident_bytes, whole
from numpy.typing import NDArray
from scipy import ndimage, special
from skimage import data
from tables import Task, by_difference, classes

Array = NDArray[Any]
Sides = tuple[Callable[[], Any], Callable[[], Any]]
"""The peer and mrflp. Each goes from arrays to an energy or to marginals."""
solve, marginals = partial(mrflp.solve, threads=1), partial(mrflp.marginals, threads=1)
ALONG_ROWS = [(0, 1)]


def sentences(count: int, longest: int, tags: int) -> tuple[Array, Array, Array]:
    """Costs, transitions, and where there are words."""
    rng = np.random.default_rng(0)
    lengths = np.append(longest, rng.integers(longest // 4, longest + 1, count - 1))
    return 4 * rng.random((count, longest, tags)), 2 * rng.random((tags, tags)), np.arange(longest) < lengths[:, None]


def decoding(count: int, longest: int, tags: int) -> Sides:
    costs, follows, mask = sentences(count, longest, tags)

    def viterbi() -> float:
        totals = costs[:, 0].copy()
        for word, goes_on in zip(costs.swapaxes(0, 1)[1:], mask.T[1:, :, None], strict=True):
            np.copyto(totals, np.min(totals[:, :, None] + follows, axis=1) + word, where=goes_on)
        return float(totals.min(axis=1).sum())

    return viterbi, lambda: solve(mrflp.grid(costs, follows, steps=ALONG_ROWS, mask=mask)).energy


def smoothing(count: int, longest: int, tags: int) -> Sides:
    costs, follows, mask = sentences(count, longest, tags)

    def two_passes() -> Array:
        seen, passing = np.exp(-costs), np.exp(-follows)
        found, ahead = seen.copy(), np.ones((count, tags))
        for word in range(1, longest):
            found[:, word] *= found[:, word - 1] @ passing / found[:, word - 1].sum(1, keepdims=True)
        for word in reversed(range(longest - 1)):
            ahead = (ahead * seen[:, word + 1]) @ passing.T
            ahead = np.where(mask[:, [word + 1]], ahead / ahead.sum(1, keepdims=True), 1)
            found[:, word] *= ahead
        return np.asarray(mask[..., None] * found / found.sum(-1, keepdims=True))

    return two_passes, lambda: marginals(mrflp.grid(costs, follows, steps=ALONG_ROWS, mask=mask)).node_marginals


def soft_labels(side: int, labels: int, weight: float = 0.8) -> Sides:
    costs = classes(data.chelsea(), labels).costs[:side, :side] / 2000

    def flooding() -> Array:
        seen, unequal = special.softmax(-costs, -1).astype(np.float32), np.float32(np.exp(-weight))
        sent = {(axis, way): np.ones_like(seen) for axis in (0, 1) for way in (1, -1)}
        for _ in range(20):
            beliefs, before = seen * np.prod(list(sent.values()), 0), dict(sent)
            for axis, way in sent:
                others = beliefs / before[axis, -way]
                sent[axis, way] = np.roll(unequal + (1 - unequal) * others / others.sum(-1, keepdims=True), way, axis)
                sent[axis, way].swapaxes(0, axis)[min(way, 0)] = 1
        return np.asarray(beliefs / beliefs.sum(-1, keepdims=True))

    return flooding, lambda: marginals(mrflp.grid(costs, weights=weight), method="bp", bounds=False).node_marginals


def cut_along(costs: Array, steps: list[tuple[int, ...]], mask: Array, weight: int) -> Sides:
    """The peer is given its list of edges."""
    reach = int(np.abs(steps).max())
    numbers = np.full(mask.shape, -1, np.int32)
    numbers[mask] = np.arange(mask.sum())
    padded, cells = np.pad(numbers, reach, constant_values=-1), np.argwhere(mask) + reach
    pairs = np.concatenate([np.stack([numbers[mask], padded[tuple((cells + step).T)]], 1) for step in steps])
    edges = pairs[pairs[:, 1] >= 0]
    weights = np.full(len(edges), weight, np.int32)
    task = Task(costs[mask], by_difference(costs.shape[-1], np.sign), [weights], "expansion", edges)

    def expansion() -> float:
        labels = moves.by_gco(task, task.costs, weights)
        apart = np.count_nonzero(np.diff(labels[edges]))
        return float(task.costs[np.arange(len(labels)), labels].sum() + weight * apart)

    return expansion, lambda: solve(mrflp.grid(costs, weights=weight, steps=steps, mask=mask), gap=1e-3).energy


def region(side: int, labels: int) -> Sides:
    rng = np.random.default_rng(0)
    fields = ndimage.gaussian_filter(rng.normal(size=(labels + 1, side, side, side)), (0, 4, 4, 4))
    seen = fields[1:].argmax(0) + rng.normal(0, 0.5, fields.shape[1:])
    costs = whole(200 * np.square(seen[..., None] - np.arange(labels)))
    return cut_along(costs, mrflp.grid_steps(3), fields[0] > np.quantile(fields[0], 0.7), 60)


def long_steps(labels: int) -> Sides:
    costs = classes(data.chelsea()[:220, :300], labels).costs
    steps: list[tuple[int, ...]] = [(n * y, n * x) for n in (1, 4, 10) for y, x in mrflp.grid_steps(2, 8)]
    return cut_along(costs, steps, np.ones(costs.shape[:2], bool), 250)


RACES: dict[str, tuple[str, Callable[[], Sides]]] = {
    "A chain of 5,000 steps with 48 labels": ("Viterbi in NumPy", partial(decoding, 1, 5000, 48)),
    "A chain of 50,000 with 3": ("Viterbi in NumPy", partial(decoding, 1, 50_000, 3)),
    "400 padded sentences with 24 tags": ("Viterbi in NumPy", partial(decoding, 400, 50, 24)),
    "Their marginals": ("Two passes in NumPy", partial(smoothing, 400, 50, 24)),
    "Soft labels, 24x24 with 4": ("20 rounds in NumPy", partial(soft_labels, 24, 4)),
    "Soft labels, 300x300 with 14": ("20 rounds in NumPy", partial(soft_labels, 300, 14)),
    "30% of a 110x110x110 volume, 4 labels": ("gco", partial(region, 110, 4)),
    "12 steps on 220x300 pixels, 7 labels": ("gco", partial(long_steps, 7)),
}


def shapes(_: Bench) -> str:
    rows = []
    for name, (peer, make) in RACES.items():
        sides = make()
        theirs, own = (side() for side in sides)
        assert abs(own - theirs).mean() < 1e-3 if np.ndim(theirs) else own <= 1.002 * theirs
        times = medians(3 if peer == "gco" else 7, *(partial(seconds_of, side) for side in sides))
        rows.append([name, peer, 1e3 * times[0], 1e3 * times[1], times[0] / times[1]])
    return table("Model | Peer | Its time, ms | mrflp, ms | Times sooner", rows)


def alone(is_soft: bool, count: int, longest: int, labels: int) -> tuple[float, float]:
    """The seconds and the MB of a run on a batch, or without a count on a square of a photograph."""
    if count:
        costs, follows, mask = sentences(count, longest, labels)
        build = partial(mrflp.grid, costs, follows, steps=ALONG_ROWS, mask=mask)
    else:
        build = partial(mrflp.grid, classes(data.astronaut()[:longest, :longest], labels).costs / 1000)
    Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
    before = resident_bytes("VmRSS")
    taken = seconds_of(lambda: marginals(build()) if is_soft else solve(build()))
    return taken, (resident_bytes("VmHWM") - before) / 1e6


def ratios(_: Bench) -> str:
    pairs = {
        "400x400 with 16 labels: `solve`, and `marginals`": [(False, 0, 400, 16), (True, 0, 400, 16)],
        "A chain of 100,000 with 2 labels, and ten times that": [(False, 1, n, 2) for n in (10**5, 10**6)],
        "A chain of 3,000 with 60, and ten times that": [(False, 1, n, 60) for n in (3000, 30_000)],
        "A chain of 20,000 with 17, and ten times that": [(False, 1, n, 17) for n in (20_000, 200_000)],
        "1,000 sentences with 17 tags, and ten times that": [(False, n, 40, 17) for n in (1000, 10_000)],
        "Their marginals": [(True, n, 40, 17) for n in (1000, 10_000)],
    }
    rows = []
    for name, pair in pairs.items():
        rounds = [[isolated(alone, *arguments) for arguments in pair] for _round in range(5)]
        first, second = ([statistics.median(run[side][at] for run in rounds) for at in (0, 1)] for side in (0, 1))
        rows.append([name, first[0], second[0], second[0] / first[0], second[1] / first[1]])
    return table("Runs | First, s | Second, s | Ratio of the times | Of the memory", rows)
