"""Tables per step and per edge, label sets, and a labelling as the start."""

import itertools
import pickle

import mrflp
import numpy as np
import pytest
from scipy import sparse

RNG = np.random.default_rng(3)


@pytest.mark.parametrize(("shape", "neighbours"), [((4, 5), 4), ((4, 5), 8), ((3, 1), 4), ((3, 2, 4), 18), ((6,), 2)])
@pytest.mark.parametrize("maximize", [False, True])
def test_each_step_has_its_own_costs(shape, neighbours, maximize):
    steps, labels = mrflp.grid_steps(len(shape), neighbours), RNG.integers(3, size=shape)
    sizes = [tuple(np.subtract(shape, np.abs(step))) for step in steps]
    weights = [RNG.integers(1, 9, size=size) for size in sizes]
    tables = [RNG.integers(99, size=(*size, 3, 3) if index % 2 == 0 else (3, 3)) for index, size in enumerate(sizes)]
    energy = 0
    for step, size, weight, table in zip(steps, sizes, weights, tables, strict=True):
        for corner in itertools.product(*map(range, size)):
            first = np.add(corner, np.less(step, 0))
            own = table[corner] if table.ndim > 2 else table
            energy += weight[corner] * own[labels[tuple(first)], labels[tuple(first + step)]]
    model = mrflp.grid(np.zeros((*shape, 3)), tables, weights, neighbours=neighbours, maximize=maximize)
    assert model.energy(labels) == (-energy if maximize else energy)
    assert pickle.loads(pickle.dumps(model)).energy(labels) == model.energy(labels)


def test_steps_may_mix_kinds_and_a_nested_list_is_still_one_table():
    labels = [[0, 2], [1, 0]]
    assert mrflp.grid(np.zeros((2, 2, 3)), [mrflp.Potts(), mrflp.Quadratic()], 2).energy(labels) == 2 * (2 + 5)
    assert mrflp.grid(np.zeros((2, 2, 2)), [[0, 1], [7, 0]]).energy([[0, 1], [1, 0]]) == 16


@pytest.mark.parametrize(
    ("pairwise", "weights", "words"),
    [
        ([np.eye(3)], 1, "one for each of the steps"),
        ([np.eye(3), np.zeros((4, 5, 3, 3))], 1, r"pairwise\[1\] must be one table, or one per edge of shape \(4, 4\)"),
        ([np.eye(3), np.eye(4)], 1, r"pairwise\[1\]"),
        ([np.eye(3), np.full((4, 4, 3, 3), np.nan)], 1, r"pairwise\[1\]\[0\].*NaN"),
        ([np.eye(3), np.eye(3)], [np.ones((3, 5)), np.ones((2, 2))], r"weights of pairwise\[1\]"),
    ],
)
def test_bad_tables_name_their_step(pairwise, weights, words):
    with pytest.raises(ValueError, match=words):
        mrflp.grid(np.zeros((4, 5, 3)), pairwise, weights)


def ring(count=600, labels=90):
    """Costs with three allowed labels a variable, of which one costs 0, and the edges."""
    costs = np.full((count, labels), np.inf)
    for row, at in zip(costs, range(count), strict=True):
        row[(at // 9 + RNG.choice(6, 3, replace=False)) % labels] = [0, 1, 2]
    return costs, [(at, (at + hop) % count) for at in range(count) for hop in (1, 2)]


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.coo_array, sparse.csc_matrix])
def test_a_label_that_is_not_stored_is_forbidden_and_a_stored_zero_is_not(kind):
    costs, edges = ring()
    places = np.nonzero(np.isfinite(costs))
    stored = kind((costs[places], places), shape=costs.shape)
    expected = mrflp.solve(mrflp.graph(costs, edges, weights=2))
    for model in (
        mrflp.graph(stored, edges, weights=2),
        mrflp.graph(-stored, edges, weights=-2, maximize=True),
        mrflp.graph(np.zeros(costs.shape), edges, weights=2).with_unaries(stored),
        mrflp.graph(np.minimum(costs, 1e6).astype(np.int32), edges, weights=2),
    ):
        solution = mrflp.solve(model)
        assert (solution.energy, solution.engines[0]) == (expected.energy, "compact")
        assert solution.node_marginals.shape == costs.shape and not solution.node_marginals[np.isinf(costs)].any()
        assert pickle.loads(pickle.dumps(model)).energy(solution.labels) == solution.energy
        assert mrflp.solve(model, warm_start=pickle.loads(pickle.dumps(solution))).energy <= solution.energy


def test_evidence_may_name_any_label_of_a_sparse_row():
    costs, edges = ring()
    model = mrflp.graph(np.minimum(costs, 1e6), edges)
    for label in 0, 3, 50, 89:
        solution = mrflp.solve(model.with_evidence({7: label}))
        assert solution.labels[7] == label and solution.energy == model.energy(solution.labels)
    assert mrflp.solve(mrflp.graph(costs, edges).with_evidence({7: 50})).status == "infeasible"


def test_bad_costs_in_sparse_rows_name_their_place():
    costs, edges = ring()
    for bad in np.nan, -np.inf, 1e300:
        costs[5, 70] = bad
        places = np.nonzero(costs != np.inf)
        for given in costs, sparse.csr_array((costs[places], places), shape=costs.shape):
            with pytest.raises(ValueError, match="unaries: variable 5: cost 70 is"):
                mrflp.graph(given, edges)


def test_a_labelling_is_a_warm_start():
    model = mrflp.grid(RNG.random((70, 70, 4)), mrflp.Potts(), 0.4)
    best = mrflp.solve(model)
    for labels in best.labels, best.labels.ravel(), best.labels.tolist():
        for solver in "auto", "trws":
            assert mrflp.solve(model, solver=solver, warm_start=labels, max_iterations=0).energy == best.energy
    for bad in best.labels + 4, best.labels[1:], best.labels - 0.5:
        with pytest.raises(ValueError, match="warm_start"):
            mrflp.solve(model, warm_start=bad)
    with pytest.raises(TypeError, match="warm_start"):
        mrflp.solve(model, warm_start="labels.npy")
