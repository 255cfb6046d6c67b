"""One image with two labels, handed over in several forms, and small tiles of an image with five."""

from functools import partial
from typing import Any

import images
import mrflp
import numpy as np
from harness import Bench, isolated, medians, seconds_of, table
from numpy.typing import NDArray
from skimage import data

Array = NDArray[Any]
FORMS = ("A grid", "Its edges as a list", "A disc under a mask", "That disc as a list", "The whole list, renumbered")


def listed(scene: images.Scene, numbers: Array) -> tuple[Array, Array, Array]:
    """The costs, edges and weights of the pixels that have these numbers. A pixel without one has -1."""
    ends = (numbers[:-1], numbers[1:]), (numbers[:, :-1], numbers[:, 1:])
    edges = np.vstack([np.stack(pair, -1).reshape(-1, 2) for pair in ends])
    kept, inside = (edges >= 0).all(1), numbers >= 0
    weights = np.concatenate([weights.ravel() for weights in scene.weights])
    return scene.costs[inside][np.argsort(numbers[inside])], edges[kept], weights[kept]


def cut_of_list(costs: Array, edges: Array, weights: Array) -> Array:
    import maxflow

    graph = maxflow.Graph[int](len(costs), len(edges))
    nodes = graph.add_nodes(len(costs))
    graph.add_edges(edges[:, 0], edges[:, 1], weights, weights)
    graph.add_grid_tedges(nodes, costs[:, 1], costs[:, 0])
    graph.maxflow()
    return np.asarray(graph.get_grid_segments(nodes), int)


def race_form(form: str) -> list[float]:
    scene = images.by_colour(data.rocket(), 2, 300)
    shape = scene.costs.shape[:2]
    inside = np.hypot(*(2 * axis / size - 1 for axis, size in zip(np.indices(shape), shape, strict=True))) < 1
    numbers = np.arange(inside.size).reshape(shape)
    if "disc" in form:
        numbers = np.where(inside, inside.cumsum().reshape(shape) - 1, -1)
    elif "renumbered" in form:
        numbers = np.random.default_rng(0).permutation(inside.size).reshape(shape)
    costs, edges, weights = listed(scene, numbers)

    def solve() -> mrflp.Solution:
        if "list" in form:
            return mrflp.solve(mrflp.graph(costs, edges, weights=weights), threads=1)
        mask = inside if "mask" in form else None
        return mrflp.solve(mrflp.grid(scene.costs, weights=scene.weights, mask=mask), threads=1)

    solution, best = solve(), mrflp.graph(costs, edges, weights=weights).energy(cut_of_list(costs, edges, weights))
    assert solution.labels_optimal and solution.energy == best
    return medians(15, *(partial(seconds_of, side) for side in (partial(cut_of_list, costs, edges, weights), solve)))


def forms(_: Bench) -> str:
    times = [isolated(race_form, form) for form in FORMS]
    rows = [[form, 1e3 * peer, 1e3 * own, peer / own] for form, (peer, own) in zip(FORMS, times, strict=True)]
    return table("The rocket, 427x640 | PyMaxflow, ms | mrflp, ms | Times sooner", rows)


def race_tile(side: int) -> list[float]:
    import gco

    whole, potts = images.by_colour(data.coffee(), 5, 60), 1 - np.eye(5, dtype=np.int32)
    costs = whole.costs[150:, 250:][:side, :side].copy()
    down, across = (weights[150:, 250:] for weights in whole.weights)
    weights = [down[: side - 1, :side].copy(), across[:side, : side - 1].copy()]
    sides = (
        lambda: gco.cut_grid_graph(costs, potts, *weights, n_iter=-1),
        lambda: mrflp.solve(mrflp.grid(costs, weights=weights), gap=1e-3, threads=1),
    )
    return medians(301, *(partial(seconds_of, side) for side in sides))


def tiles(_: Bench) -> str:
    times = {side: isolated(race_tile, side) for side in (16, 24, 32, 48, 64)}
    rows = [[f"{side}x{side}", 1e3 * peer, 1e3 * own, peer / own] for side, (peer, own) in times.items()]
    return table("Tile of the coffee, 5 colours | gco, ms | mrflp, ms | Times sooner", rows)
