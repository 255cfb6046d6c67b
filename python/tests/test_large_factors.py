"""Counts, counts per label and sparse tables."""

import itertools
import math
import pickle

import mrflp
import numpy as np
import pytest
from scipy import optimize

UNARIES = np.random.default_rng(0).random((5, 3))


@pytest.mark.parametrize(
    ("labels", "sets"),
    [
        (2, [{2}] * 4),
        ([0, 2, 1, 1], [{0}, {2}, {1}, {1}]),
        ([{0, 1}, 2, (), range(1, 3)], [{0, 1}, {2}, set(), {1, 2}]),
        (np.array([[0, 1]] * 4), [{0, 1}] * 4),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_energies_follow_the_definitions(labels, sets, sign):
    scope, costs, listed = [3, 0, 4, 1], [0.5, sign * math.inf, 2], {(2, 0, 1, 1): 7, (0, 0, 0, 0): -1}
    factors = [(scope, mrflp.Count(costs, labels)), (scope, mrflp.Sparse(list(listed), list(listed.values()), 0.25))]
    model = pickle.loads(pickle.dumps(mrflp.graph(UNARIES, factors=factors, maximize=sign < 0)))
    for x in itertools.product(range(3), repeat=5):
        own = tuple(x[variable] for variable in scope)
        count = sum(label in counted for label, counted in zip(own, sets, strict=True))
        total = UNARIES[range(5), x].sum() + costs[min(count, 2)] + listed.get(own, 0.25)
        assert model.energy(x) == pytest.approx(sign * total)


@pytest.mark.parametrize(
    ("costs", "cause"),
    [
        (mrflp.Count([]), "at least one cost"),
        (mrflp.Count([0, 1], 3), "counts label 3 at position 0, which has 3 labels"),
        (mrflp.Count([0, 1], [1, 1]), "labels for 2 variables, not 3"),
        (mrflp.Count([0, math.nan]), "cost 1 is NaN"),
        (mrflp.RobustPotts(1, 0.6), "at most 0.5"),
        (mrflp.RobustPotts(math.inf, 0.5), "must be finite"),
        (mrflp.Sparse([[0, 1]], 1), r"shape \(T, 3\)"),
        (mrflp.Sparse([[0, 1, 2]] * 2, 1), "given twice"),
        (mrflp.Sparse([[0, 1, 3]], 1), "does not fit"),
        (mrflp.Sparse([[0, 1, 2]], [1, 2]), "the costs must be a number"),
    ],
)
def test_faults_name_the_factor(costs, cause):
    with pytest.raises(ValueError, match=rf"factors\[0\].*{cause}"):
        mrflp.graph(UNARIES, factors=[([0, 1, 2], costs)])


def test_an_assignment_has_the_optimum_of_scipy(tmp_path):
    costs = np.random.default_rng(1).random((12, 12))
    model = mrflp.graph(costs, factors=[(range(12), mrflp.Count([0, 0, math.inf], label)) for label in range(12)])
    solution = mrflp.solve(model, gap=1e-9, exact=True, certificate=tmp_path / "answer")
    assert solution.labels.tolist() == optimize.linear_sum_assignment(costs)[1].tolist()
    assert mrflp.verify(model, tmp_path / "answer")


def test_a_grid_takes_them_as_edges_and_as_cliques():
    unaries, table = np.random.default_rng(2).random((3, 4, 2)), np.array([[0, 0.3], [0.3, 0]])
    clique = [(range(12), mrflp.Count([math.inf, math.inf, 0, math.inf]))]
    found = [
        mrflp.solve(mrflp.grid(unaries, pairwise, factors=clique), exact=True)
        for pairwise in (table, mrflp.Count([0, 0.3, 0]), mrflp.Sparse([[0, 0], [1, 1]], 0, 0.3))
    ]
    assert len({solution.energy for solution in found}) == 1 and found[0].labels.sum() == 2


@pytest.mark.parametrize("sign", [1, -1])
def test_counts_per_label_follow_the_definitions(sign):
    prices, pairs = [0.25, 0.5, 4], [[0, 1], [1, 4]]
    factors = [([4, 2, 1], mrflp.AllDifferent(except_label=0)), (range(5), mrflp.RobustPotts(3, 0.4))]
    model = mrflp.graph(UNARIES, pairs, mrflp.AllDifferent(), factors=factors, label_costs=prices, maximize=sign < 0)
    model = pickle.loads(pickle.dumps(model))
    for x in itertools.product(range(3), repeat=5):
        others = [x[v] for v in (4, 2, 1) if x[v] != 0]
        is_allowed = len(set(others)) == len(others) and all(x[u] != x[v] for u, v in pairs)
        total = UNARIES[range(5), x].sum() + 3 * min(1, (5 - np.bincount(x).max()) / 2) + sum(prices[a] for a in set(x))
        assert model.energy(x) == pytest.approx(sign * total if is_allowed else math.inf)


def test_label_costs_need_one_for_each_label():
    with pytest.raises(ValueError, match=r"label_costs.*2 label costs for 3 labels"):
        mrflp.graph(UNARIES, label_costs=[1, 2])


@pytest.mark.parametrize("shape", [(300, 300), (40, 500)])
def test_all_different_has_the_optimum_of_scipy(shape, tmp_path):
    costs = np.random.default_rng(1).random(shape)
    model = mrflp.graph(costs, factors=[(range(shape[0]), mrflp.AllDifferent())])
    solution = mrflp.solve(model, exact=True, certificate=tmp_path / "answer", max_memory=400 * costs.size)
    assert solution.labels_optimal and solution.labels.tolist() == optimize.linear_sum_assignment(costs)[1].tolist()
    verdict = mrflp.verify(model, tmp_path / "answer")
    assert verdict.verified and not verdict.unchecked


def test_a_sudoku_is_proved():
    rng, cells = np.random.default_rng(0), np.arange(81).reshape(9, 9)
    rows, columns = np.divmod(cells, 9)
    answer, unaries = ((3 * rows + rows // 3 + columns) % 9).ravel(), np.zeros((81, 9))
    groups = [*cells, *cells.T, *cells.reshape(3, 3, 3, 3).swapaxes(1, 2).reshape(9, 9)]
    model = mrflp.graph(unaries, factors=[(group, mrflp.AllDifferent()) for group in groups])
    given = rng.permutation(81)[:24]
    solution = mrflp.solve(model.with_evidence({int(cell): int(answer[cell]) for cell in given}), exact=True)
    assert solution.labels_optimal and (solution.labels[given] == answer[given]).all()
    assert all(len(set(solution.labels[group])) == 9 for group in groups)


def test_an_image_with_cliques_and_label_costs_beats_the_plain_labels(tmp_path):
    unaries, prices = 3 * np.random.default_rng(3).random((24, 24, 6)), np.arange(6) * 8.0
    blocks = np.arange(24 * 24).reshape(4, 6, 4, 6).swapaxes(1, 2).reshape(16, 36)
    factors = [(block, mrflp.RobustPotts(9, 0.3)) for block in blocks]
    model = mrflp.grid(unaries, weights=0.4, factors=factors, label_costs=prices)
    solution = mrflp.solve(model, gap=0.05, certificate=tmp_path / "answer")
    assert (
        solution.status == "converged" and solution.engines == ("counts",) and mrflp.verify(model, tmp_path / "answer")
    )
    assert solution.energy < model.energy(mrflp.solve(mrflp.grid(unaries, weights=0.4)).labels)


def test_a_large_one_stays_on_the_compact_route(tmp_path):
    unaries = 3 * np.random.default_rng(3).random((60, 60, 6))
    blocks = np.arange(60 * 60).reshape(10, 6, 10, 6).swapaxes(1, 2).reshape(100, 36)
    factors = [(block, mrflp.RobustPotts(9, 0.3)) for block in blocks]
    model = mrflp.grid(unaries, weights=0.4, factors=factors, label_costs=np.arange(6) * 8.0)
    solution = mrflp.solve(model, gap=1e-3, certificate=tmp_path / "answer")
    verdict = mrflp.verify(model, tmp_path / "answer")
    assert solution.status == "converged" and solution.engines == ("compact",)
    assert verdict.verified and not verdict.unchecked


@pytest.mark.parametrize(("label", "cause"), [(3, "excepted label 3 is not among the 3"), (-1, "except_label")])
def test_an_excepted_label_must_exist(label, cause):
    with pytest.raises(ValueError, match=cause):
        mrflp.graph(np.zeros((5, 3)), factors=[(range(5), mrflp.AllDifferent(except_label=label))])
