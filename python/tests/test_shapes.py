"""Steps, masks, batches and easy shapes, against edge lists and plain NumPy."""

import itertools
import pickle
import subprocess
import sys

import mrflp
import numpy as np
import pytest

STEPS = [
    [(0, 1)],
    [(1, 0), (0, 1), (2, -3), (0, 4)],
    [(0, -1), (-2, 1)],
    [(0, 1), (0, -1), (9, 0)],
    [step for step in itertools.product(range(4), range(-3, 4)) if step > (0, 0)],
]


def pairs_of(shape, step):
    """The cells of a step's edges, in the order of its array of weights."""
    starts = [
        cell for cell in np.ndindex(shape) if all(0 <= a + b < n for a, b, n in zip(cell, step, shape, strict=True))
    ]
    return np.array(
        [[np.ravel_multi_index(end, shape) for end in (cell, np.add(cell, step))] for cell in starts], int
    ).reshape(-1, 2)


@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("kind", ["potts", "table", "per step"])
def test_a_grid_is_the_list_of_its_edges(steps, masked, kind, tmp_path):
    random, shape = np.random.default_rng(len(steps)), (6, 7)
    unaries, mask = random.random((*shape, 3)), random.random(shape) < (0.7 if masked else 2)
    weights = [
        0.2 * random.random([max(n - abs(move), 0) for n, move in zip(shape, step, strict=True)]) for step in steps
    ]
    table = 1 - np.eye(3) if kind == "potts" else 1 - np.eye(3) + 0.3 * random.random((3, 3))
    edges, flat = (
        np.concatenate([pairs_of(shape, step) for step in steps]),
        np.concatenate([own.ravel() for own in weights]),
    )
    inside, numbers = mask.ravel()[edges].all(1), np.cumsum(mask) - 1
    listed = mrflp.graph(unaries[mask], numbers[edges[inside]], table, flat[inside])
    unaries[~mask] = np.nan
    model = mrflp.grid(unaries, [table] * len(steps) if kind == "per step" else table, weights, steps=steps, mask=mask)
    mrflp.write(tmp_path / "m.mrf", model)

    labels = np.where(mask, random.integers(3, size=shape), -1)
    for copy in (model, pickle.loads(pickle.dumps(model)), mrflp.read(tmp_path / "m.mrf"), model.with_unaries(unaries)):
        assert copy.shape == shape and np.array_equal(copy.label_counts, 3 * mask.ravel())
        assert copy.energy(labels) == pytest.approx(listed.energy(labels[mask]), rel=1e-14)
    best = mrflp.solve(listed, exact=True).energy
    for route in (None, "compact"):
        solution = mrflp.solve(model, exact=True, warm_start=labels, _route=route)
        assert solution.energy == pytest.approx(best, rel=1e-12) == model.energy(solution.labels)
        assert np.array_equal(solution.labels >= 0, mask) and np.allclose(solution.node_marginals.sum(-1), mask)
    soft = [mrflp.marginals(own, method="bp", bounds=False).node_marginals for own in (model, listed)]
    assert np.allclose(soft[0][mask], soft[1], atol=1e-3) and not soft[0][~mask].any()


def test_variables_keep_the_numbers_of_their_cells_under_a_mask():
    mask = np.array([[False, True, True], [True, True, False]])
    model = mrflp.grid(np.zeros((2, 3, 2)), mask=mask, factors=[([4], [1, 0]), ([2, 3], mrflp.Potts())])
    solution = mrflp.solve(model.with_evidence({1: 0}), factor_marginals=True)
    assert solution.labels.tolist() == [[-1, 0, 0], [0, 0, -1]]
    assert sorted(solution.factor_marginals) == [(1, 2), (1, 4), (2, 3), (3, 4)]
    for call, message in [
        (lambda: model.with_evidence({0: 0}), "variable 0 lies outside"),
        (lambda: mrflp.grid(np.zeros((2, 3, 2)), mask=mask, factors=[([5], [0, 0])]), "variable 5 lies outside"),
        (lambda: mrflp.grid(np.zeros((2, 3, 2)), mask=mask.T), "mask must have shape"),
        (lambda: mrflp.grid(np.full((2, 3, 2), np.nan), mask=mask), "variable 1"),
        (lambda: mrflp.grid(np.zeros((2, 3, 2)), steps=[(0, 0)]), "itself"),
        (lambda: mrflp.grid(np.zeros((2, 3, 2)), steps=(0, 1)), "list of moves"),
        (lambda: mrflp.grid(np.zeros((2, 3, 2)), steps=[(0, 0.5)]), "whole numbers"),
        (lambda: mrflp.grid(np.zeros((2, 3, 2)), steps=[(0, 1)], neighbours=4), "not both"),
        (lambda: solution.edge_marginals([[0, 1], [1, 3]]), r"edges\[1\]: no factor"),
        (lambda: pickle.loads(pickle.dumps(solution)).edge_marginals([[1, 2]]), "no model"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_mask_that_leaves_nothing_or_no_edge():
    for mask in (np.zeros((2, 2), bool), np.eye(2, dtype=bool)):
        model = mrflp.grid(np.ones((2, 2, 3)), mask=mask)
        assert mrflp.solve(model).energy == mask.sum()
        assert np.array_equal(mrflp.solve(model).labels, mask - 1)
        assert mrflp.marginals(model).log_z == pytest.approx(mask.sum() * (np.log(3) - 1))


def test_the_command_takes_a_mask(tmp_path):
    random = np.random.default_rng(0)
    unaries, mask = random.random((5, 6, 3)), random.random((5, 6)) < 0.7
    np.save(tmp_path / "u.npy", unaries)
    np.save(tmp_path / "m.npy", mask)
    words = ["u.npy", "--pairwise", "potts", "--mask", "m.npy"]

    def run(*more):
        return subprocess.run(
            [sys.executable, "-m", "mrflp", *more], cwd=tmp_path, check=True, capture_output=True
        ).stdout

    run("solve", *words, "--exact", "-o", "l.npy")
    run("marginals", *words, "-o", "p.npy")
    model = mrflp.grid(unaries, mask=mask)
    assert np.array_equal(np.load(tmp_path / "l.npy"), mrflp.solve(model, exact=True).labels)
    assert np.allclose(np.load(tmp_path / "p.npy"), mrflp.marginals(model).node_marginals)
    assert float(run("eval", *words, "l.npy")) == model.energy(np.load(tmp_path / "l.npy"))


def test_edge_marginals_of_a_padded_batch_are_the_gradient_of_its_normaliser():
    random = np.random.default_rng(1)
    unaries, table, mask = (
        random.normal(size=(5, 6, 3)),
        random.normal(size=(3, 3)),
        np.arange(6) < [[6], [1], [3], [0], [5]],
    )
    edges = pairs_of((5, 6), (0, 1))

    def run(costs, **options):
        return mrflp.marginals(mrflp.grid(unaries, costs, steps=[(0, 1)], mask=mask), **options)

    slopes = [
        (run(table - nudge).log_z - run(table + nudge).log_z) / 2e-6 for nudge in 1e-6 * np.eye(9).reshape(9, 3, 3)
    ]
    for result in (run(table), run(table, factor_marginals=True)):
        assert result.exact and np.allclose(result.edge_marginals(edges).sum(0).ravel(), slopes, atol=1e-6)
        assert np.array_equal(result.edge_marginals(edges[:, ::-1]), result.edge_marginals(edges).transpose(0, 2, 1))
    solution = mrflp.solve(mrflp.grid(unaries, table, steps=[(0, 1)], mask=mask))
    ones = np.eye(4)[solution.labels.ravel(), :3]
    assert np.array_equal(solution.edge_marginals(edges), ones[edges[:, 0], :, None] * ones[edges[:, 1], None])


def test_an_edge_without_weight_that_closes_a_cycle_has_its_true_marginal():
    model = mrflp.graph(np.zeros((3, 2)), [[0, 1], [1, 2], [0, 2]], weights=[50, 50, 0])
    assert np.allclose(mrflp.marginals(model).edge_marginals([[0, 2]]), np.eye(2) / 2)


def test_contrast_weights_follow_their_formula():
    image = np.random.default_rng(2).integers(256, size=(5, 6, 3), dtype=np.uint8)
    for given, steps in [(image, None), (image, [(2, -1), (0, 3)]), (image[..., 0], None)]:
        colours = given.reshape(30, -1).astype(float)
        squares = [
            (np.diff(colours[pairs_of((5, 6), step)], axis=1) ** 2).sum((1, 2)) for step in steps or [(1, 0), (0, 1)]
        ]
        weights = mrflp.contrast_weights(given, 3, steps=steps)
        squares = np.concatenate(squares)
        assert np.allclose(
            np.concatenate([own.ravel() for own in weights]), 3 * np.exp(-squares / (2 * squares.mean()))
        )
        mrflp.grid(np.zeros((5, 6, 2)), weights=weights, steps=steps)
    assert (mrflp.contrast_weights(np.zeros((3, 3)), 2)[0] == 2).all()
    with pytest.raises(ValueError, match=r"NaN at \[0, 0\]"):
        mrflp.contrast_weights(np.full((3, 3), np.nan))


def test_soft_labels_are_those_of_plain_belief_propagation():
    """It has several blocks, and a weight for each edge."""
    random, shape = np.random.default_rng(3), (1100, 60)
    unaries, weights = 3 * random.random((*shape, 9)), [random.random((1099, 60)), random.random((1100, 59))]
    prior, into = np.exp(-unaries), np.ones((4, *unaries.shape))

    def send(cavity, weight):
        sums = cavity + np.exp(-weight)[..., None] * (cavity.sum(-1, keepdims=True) - cavity)
        return sums / sums.sum(-1, keepdims=True)

    for _ in range(12):
        down, up, right, left = prior * into.prod(0) / into[[1, 0, 3, 2]]
        into[0, 1:], into[1, :-1] = send(down[:-1], weights[0]), send(up[1:], weights[0])
        into[2, :, 1:], into[3, :, :-1] = send(right[:, :-1], weights[1]), send(left[:, 1:], weights[1])
    beliefs = prior * into.prod(0)
    found = mrflp.marginals(mrflp.grid(unaries, weights=weights), bounds=False)
    assert found.status == "converged" and found.log_z_upper_bound == np.inf
    assert np.allclose(found.node_marginals, beliefs / beliefs.sum(-1, keepdims=True), atol=1e-3)


def test_a_cut_with_heavy_edges_is_proved():
    random = np.random.default_rng(5)
    weights = [np.where(random.random(shape) < 0.5, 1e6, 0.1) for shape in [(79, 90), (80, 89)]]
    solution = mrflp.solve(mrflp.grid(random.random((80, 90, 2)), weights=weights))
    assert solution.labels_optimal and solution.engines == ("grid-cut",)
