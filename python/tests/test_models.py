"""Models from arrays, against energies computed with NumPy."""

import itertools
import pickle

import mrflp
import numpy as np
import pytest

RNG = np.random.default_rng(0)
DISTANCE = abs(np.arange(4)[:, None] - np.arange(4))
TABLE = RNG.random((4, 4))


@pytest.mark.parametrize("shape", [(5,), (3, 4), (2, 3, 4)])
@pytest.mark.parametrize(
    ("pairwise", "table"),
    [
        (mrflp.Potts(), DISTANCE > 0),
        (mrflp.Linear(2), np.minimum(DISTANCE, 2)),
        (mrflp.Quadratic(), DISTANCE**2),
        (TABLE, TABLE),
    ],
)
def test_grids_with_a_weight_per_edge(shape, pairwise, table):
    unaries, labels = RNG.random((*shape, 4)), RNG.integers(4, size=shape)
    weights = [RNG.random(np.diff(labels, axis=axis).shape) for axis in range(len(shape))]
    expected = np.take_along_axis(unaries, labels[..., None], -1).sum()
    for axis, weight in enumerate(weights):
        expected += (weight * table[np.delete(labels, -1, axis), np.delete(labels, 0, axis)]).sum()
    model = mrflp.grid(unaries, pairwise, weights)
    assert model.energy(labels) == pytest.approx(expected, rel=1e-12)
    assert mrflp.solve(model).labels.shape == shape


def test_any_dtype_order_and_stride_gives_the_same_model():
    unaries = RNG.integers(9, size=(4, 5, 3))
    expected = pickle.dumps(mrflp.grid(unaries, weights=2))
    views = [unaries.astype(dtype) for dtype in ("u1", "i2", "f2", "f4", ">f8", np.longdouble)]
    views += [
        np.asfortranarray(unaries),
        unaries[::-1].copy()[::-1],
        unaries.repeat(2, 1)[:, ::2],
        unaries.tolist(),
    ]
    assert all(pickle.dumps(mrflp.grid(view, weights=(2, np.int8(2)))) == expected for view in views)


def test_a_graph_with_tables_per_edge_and_a_triple_equals_brute_force():
    unaries, edges, tables, triple = (
        RNG.random((4, 3)),
        [(1, 0), (1, 2), (3, 2), (0, 3)],
        RNG.random((4, 3, 3)),
        RNG.random((3, 3, 3)),
    )
    model = mrflp.graph(unaries, edges, tables, [1, 2, 3, 4], factors=[((3, 0, 1), triple)])

    def energy(x):
        pairs = sum((at + 1) * tables[at, x[u], x[v]] for at, (u, v) in enumerate(edges))
        return unaries[range(4), x].sum() + pairs + triple[x[3], x[0], x[1]]

    best = min(itertools.product(range(3), repeat=4), key=energy)
    solution = mrflp.solve(model, exact=True)
    assert (tuple(solution.labels), solution.labels_optimal) == (best, True)
    assert solution.energy == pytest.approx(energy(best))


def test_mixed_label_counts_are_padded():
    model = mrflp.graph([[1, 0], [0, 5, 5]], [(0, 1)], weights=3)
    assert mrflp.solve(model).node_marginals.tolist() == [[1, 0, 0], [1, 0, 0]]
    assert mrflp.solve(model.with_evidence({0: 1})).energy == 3


@pytest.mark.parametrize("name", ["m.mrf", "m.LG.gz", "m.uai.xz"])
def test_files_round_trip(tmp_path, name):
    model, labels = mrflp.grid(RNG.random((3, 3, 4)), TABLE), RNG.integers(4, size=9)
    mrflp.write(tmp_path / name, model)
    assert mrflp.read(tmp_path / name).energy(labels) == pytest.approx(model.energy(labels), rel=1e-14)


def test_file_errors_and_warnings(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"none\.uai"):
        mrflp.read(tmp_path / "none.uai")
    (tmp_path / "m.uai").write_text("MARKOV 1 2 1 1 0\n2 0.5 0.5 9")
    with pytest.warns(UserWarning, match="line 2: ignored 1 extra"):
        mrflp.read(tmp_path / "m.uai")
    with pytest.raises(ValueError, match="limit of 0"):
        mrflp.read(tmp_path / "m.uai", max_variables=0)


ZEROS = np.zeros((2, 3, 2))


@pytest.mark.parametrize(
    ("argument", "call"),
    [
        ("unaries", lambda: mrflp.grid(ZEROS + np.nan)),
        ("unaries", lambda: mrflp.grid(ZEROS + 1j)),
        ("unaries", lambda: mrflp.grid([1.0, 2.0])),
        ("unaries", lambda: mrflp.graph([[0.0], []])),
        ("pairwise", lambda: mrflp.grid(ZEROS, np.zeros((3, 3)))),
        ("pairwise", lambda: mrflp.grid(ZEROS, "potts")),
        ("weights", lambda: mrflp.grid(ZEROS, weights=[np.ones((2, 2)), np.ones((1, 3))])),
        ("weights", lambda: mrflp.graph(ZEROS[0], [(0, 1)], weights=[1, 2])),
        (r"edges\[1\]", lambda: mrflp.graph(ZEROS[0], [(0, 1), (1, 7)])),
        ("edges", lambda: mrflp.graph(ZEROS[0], [(0, -1)])),
        (r"factors\[0\]", lambda: mrflp.grid(ZEROS, factors=[((0, 1, 2), np.zeros((2, 2)))])),
        ("labels", lambda: mrflp.grid(ZEROS).energy(np.full((2, 3), 2))),
        ("labels", lambda: mrflp.grid(ZEROS).energy(np.zeros((3, 2)))),
        ("model", lambda: mrflp.solve(ZEROS)),
        ("solver", lambda: mrflp.solve(mrflp.grid(ZEROS), solver="best")),
        ("gap", lambda: mrflp.solve(mrflp.grid(ZEROS), gap=-1)),
        ("threads", lambda: mrflp.solve(mrflp.grid(ZEROS), threads=1.5)),
        ("node_marginals", lambda: mrflp.project(mrflp.grid(ZEROS), ZEROS + np.nan)),
        ("supply", lambda: mrflp.transport([[0]], [1], [0.9])),
    ],
)
def test_errors_name_the_argument(argument, call):
    with pytest.raises((TypeError, ValueError), match=argument):
        call()
