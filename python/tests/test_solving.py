"""Runs, their results and the kernels."""

import itertools
import pickle
import signal
import threading
from pathlib import Path

import matplotlib
import mrflp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

matplotlib.use("Agg")
RNG = np.random.default_rng(1)


def frustrated_arrays(side):
    """A grid with a loose relaxation."""
    rng, index = np.random.default_rng(side), np.arange(side * side).reshape(side, side)
    edges = np.r_[np.c_[index[:, :-1].ravel(), index[:, 1:].ravel()], np.c_[index[:-1].ravel(), index[1:].ravel()]]
    return rng.random((side * side, 4)), edges, rng.random((len(edges), 4, 4))


def frustrated(side):
    unaries, edges, tables = frustrated_arrays(side)
    return mrflp.graph(unaries, edges, tables), unaries


def lp_optimum(unaries, edges, tables):
    """The optimum over the local polytope, by HiGHS. Node columns come first."""
    (count, labels), eye = unaries.shape, sparse.identity
    ends = [sparse.kron(eye(count).tocsr()[edges[:, slot]], eye(labels)) for slot in (0, 1)]
    sums = [np.kron(np.eye(labels), np.ones(labels)), np.kron(np.ones(labels), np.eye(labels))]
    rows = [[-end, sparse.kron(eye(len(edges)), lines)] for end, lines in zip(ends, sums, strict=True)]
    matrix = sparse.bmat([[sparse.kron(eye(count), np.ones((1, labels))), None], *rows])
    return linprog(np.r_[unaries.ravel(), tables.ravel()], A_eq=matrix, b_eq=np.arange(matrix.shape[0]) < count).fun


def test_bounds_enclose_the_optimum_and_the_point_projects_onto_itself():
    unaries, edges, tables = frustrated_arrays(12)
    model = mrflp.graph(unaries, edges, tables)
    solution = mrflp.solve(model, gap=1e-7)
    assert solution.status == "converged"
    assert solution.lower_bound - 1e-9 <= lp_optimum(unaries, edges, tables) <= solution.lp_upper_bound + 1e-9
    labels = solution.labels
    energy = (
        unaries[np.arange(144), labels].sum()
        + tables[np.arange(len(edges)), labels[edges[:, 0]], labels[edges[:, 1]]].sum()
    )
    assert solution.energy == pytest.approx(energy, rel=1e-14)
    assert mrflp.project(model, solution.node_marginals).lp_upper_bound == pytest.approx(
        solution.lp_upper_bound, rel=1e-12
    )
    assert mrflp.project(model, RNG.normal(size=(144, 4))).lp_upper_bound > solution.lp_upper_bound


def test_a_pickled_solution_warm_starts_a_changed_model():
    model, unaries = frustrated(20)
    model, first = pickle.loads(pickle.dumps((model, mrflp.solve(model, gap=1e-6))))
    unaries[7] += [0.3, 0, 0, 0]
    fresh, warm = (mrflp.solve(model.with_unaries(unaries), gap=1e-6, warm_start=start) for start in (None, first))
    assert warm.iterations < fresh.iterations
    assert warm.lower_bound == pytest.approx(fresh.lower_bound, rel=1e-6)


def test_pickles_of_version_1_open():
    unaries, model, solution, marginals = pickle.loads((Path(__file__).parent / "fixtures/v1.pickle").read_bytes())
    assert mrflp.grid(unaries, mrflp.Linear(2), 0.3).energy(solution.labels) == model.energy(solution.labels)
    assert mrflp.solve(model, warm_start=solution).iterations == 0
    assert "feasibility_error=nan" in repr(solution)
    assert solution.messages.shape == (2 * 31 * 3,)
    assert marginals.node_marginals.shape == (4, 5, 3)
    assert (solution.clusters, marginals.method, marginals.log_z_lower_bound) == (0, "trw", -np.inf)


def test_callbacks_stop_a_run_and_their_errors_come_through(capsys):
    model, _ = frustrated(20)
    solution = mrflp.solve(model, gap=0, callback=lambda now: now.gap < 1e-2, progress=True)
    assert solution.status == "interrupted"
    assert "gap" in capsys.readouterr().err
    with pytest.raises(ZeroDivisionError):
        mrflp.solve(model, callback=lambda _: 1 / 0)


def test_another_thread_runs_meanwhile_and_ctrl_c_keeps_the_answer():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # In a script's background it is ignored.
    started = threading.Event()
    threading.Thread(target=lambda: started.wait() and signal.raise_signal(signal.SIGINT)).start()
    model, _ = frustrated(60)
    with pytest.raises(KeyboardInterrupt) as caught:
        mrflp.solve(model, exact=True, callback=lambda _: started.set())
    assert caught.value.result.status == "interrupted"
    assert -np.inf < caught.value.result.lower_bound <= mrflp.solve(model).lp_upper_bound
    assert caught.value.result.energy == model.energy(caught.value.result.labels)


def test_marginals_of_a_chain_equal_brute_force():
    model = mrflp.grid(RNG.random((5, 3)), mrflp.Linear(1.5))
    labellings = np.array(list(itertools.product(range(3), repeat=5)))
    weights = np.exp([-model.energy(labels) for labels in labellings])
    result = mrflp.marginals(model)
    assert result.exact
    assert result.log_z_upper_bound == pytest.approx(np.log(weights.sum()))
    assert result.node_marginals == pytest.approx(np.tensordot(weights, np.eye(3)[labellings], 1) / weights.sum())


def test_factor_marginals_are_the_derivatives_of_ln_z():
    unaries, edges, tables = frustrated_arrays(3)
    found = mrflp.marginals(mrflp.graph(unaries, edges, tables), factor_marginals=True)
    assert (found.method, found.exact) == ("exact", True)
    assert found.log_z_lower_bound <= found.log_z <= found.log_z_upper_bound
    nudge = np.zeros_like(tables)
    nudge[5, 1, 2] = 1e-5
    below, above = (mrflp.marginals(mrflp.graph(unaries, edges, tables + sign * nudge)).log_z for sign in (1, -1))
    assert found.factor_marginals[tuple(edges[5])][1, 2] == pytest.approx((above - below) / 2e-5, rel=1e-6)
    with pytest.raises(ValueError, match="method must be one of"):
        mrflp.marginals(mrflp.graph(unaries), method="best")


def test_clusters_and_effort():
    model = mrflp.graph(np.zeros((3, 2)), [(0, 1), (1, 2), (0, 2)], weights=-1.5)
    plain, tight = mrflp.solve(model, effort=0), mrflp.solve(model, tighten=True, factor_marginals=True)
    assert (plain.clusters, plain.lower_bound, plain.factor_marginals) == (0, pytest.approx(-4.5), None)
    assert (tight.clusters, tight.lower_bound, tight.messages) == (1, pytest.approx(-3, abs=1e-3), None)
    assert sum(np.trace(table) for table in tight.factor_marginals.values()) == pytest.approx(1, abs=1e-3)


def test_an_infeasible_model_has_no_labels():
    model = mrflp.graph([[0, np.inf], [np.inf, 0]], [(0, 1)], mrflp.Potts(unequal=np.inf))
    solution = mrflp.solve(model)
    assert (solution.status, solution.labels, solution.node_marginals) == ("infeasible", None, None)
    assert mrflp.marginals(model).log_z_upper_bound == -np.inf


def test_results_are_readable():
    model, _ = frustrated(6)
    assert repr(model) == "Model(shape=(36,), labels=4, factors=60)"
    for result, lines in [(mrflp.solve(model), 3), (mrflp.marginals(model), 2)]:
        assert "status='converged'" in repr(result)
        assert len(repr(result)) < 400
        assert len(result.plot().axes[0].lines) == lines


def test_kernels():
    assert mrflp.project_simplex([[[1e17, 1e17, 0]]]).tolist() == [[[0.5, 0.5, 0]]]
    costs, supply, demand = RNG.random((5, 4)).T, np.full(4, 0.25), np.full(5, 0.2, np.float32)
    plan, cost, rows, columns = mrflp.transport(costs, supply, demand)
    assert cost == pytest.approx((plan * costs).sum()) == pytest.approx(rows @ supply + columns @ demand)
    assert (rows[:, None] + columns <= costs + 1e-12).all()
    assert mrflp.entropic_transport(costs, supply, demand, 1e-7) == pytest.approx(plan, abs=1e-6)


@pytest.mark.parametrize(("name", "defaults"), mrflp._native.kinds())
def test_every_kind_of_costs_has_a_class_with_its_parameters(name, defaults):
    costs = getattr(mrflp, name.capitalize())()
    assert list(vars(costs).values()) == defaults
    assert pickle.loads(pickle.dumps(costs)) == costs and type(costs).__module__ == "mrflp"
    assert mrflp.solve(mrflp.grid(np.zeros((2, 2, 3)), costs)).status == "converged"


def test_results_name_their_engines_whatever_constant_a_table_has():
    unaries = np.random.default_rng(0).random((64, 64, 4))
    for table in (1 - np.eye(4), -np.eye(4), 100 + abs(np.arange(4)[:, None] - np.arange(4))):
        solution = pickle.loads(pickle.dumps(mrflp.solve(mrflp.grid(unaries, table, 0.1))))
        assert solution.engines[0] == "compact" and len(solution.reasons) == len(solution.engines)
    assert mrflp.solve(mrflp.grid(unaries[:5, :5]), _route="compact").engines[0] == "compact"
    assert mrflp.marginals(mrflp.grid(unaries[:3, :3])).engines == ("elimination",)


def test_solvers_are_compared_with_their_projected_points():
    rng = np.random.default_rng(0)
    model = mrflp.grid(rng.random((8, 8, 3)), [rng.random((7, 8, 3, 3)), rng.random((8, 7, 3, 3))])
    found = mrflp.compare(model, ["adsal", "fpd", "adsal"], max_iterations=60)
    assert list(found.solutions) == ["adsal", "fpd"]
    for name, solution in found.solutions.items():
        alone = mrflp.solve(model, solver=name, max_iterations=60, effort=0)
        assert (solution.lower_bound, solution.lp_upper_bound) == (alone.lower_bound, alone.lp_upper_bound)
        assert min(solution.energy, *(value for _, value in found.projected[name])) == solution.lp_upper_bound
    assert [len(panel.lines) for panel in found.plot().axes] == [5, 2]

    triple = mrflp.graph(np.zeros((3, 2)), factors=[((0, 1, 2), rng.random((2, 2, 2)))])
    assert list(mrflp.compare(triple, max_iterations=50).solutions) == ["fpd", "sg-ave", "sg-wei", "auto"]
    for solvers, cause in (
        (["auto", "nest"], "nest takes no"),
        (["best"], "best"),
        ([], "at least one"),
        ("fpd", "list"),
    ):
        with pytest.raises((ValueError, TypeError), match=cause):
            mrflp.compare(triple, solvers)
