"""Lists, min-marginals, and models that are read back and changed."""

import itertools
import math
import pickle
from pathlib import Path

import mrflp
import numpy as np
import pytest

CHANNELS = Path(__file__).parents[2] / "examples/models/channels.cfn"
KINDS = [
    lambda rng: (range(2), rng.random((3, 2))),
    lambda rng: ((4, 0, 1), np.where(rng.random((3, 3, 2)) < 0.2, math.inf, 1.5)),
    lambda rng: (range(4), mrflp.Potts(0.25, 1)),
    lambda rng: ((1, 3), mrflp.Linear(2)),
    lambda rng: ((2, 3), mrflp.Quadratic()),
    lambda rng: (range(5), mrflp.Count([1, 0, math.inf, 2], [0, [], [0, 1], 3, 1])),
    lambda rng: (range(5), mrflp.Sparse([[0, 1, 2, 3, 0], [1] * 5], [-4, math.inf], 0.5)),
    lambda rng: ((0, 2, 3), mrflp.AllDifferent(except_label=0)),
    lambda rng: (range(5), mrflp.RobustPotts(2, 0.4)),
]


def mixed(kinds):
    rng = np.random.default_rng(len(kinds))
    return mrflp.graph([rng.random(size) for size in (3, 2, 3, 4, 3)], factors=[kind(rng) for kind in kinds])


def labellings(model):
    return list(itertools.product(*map(range, model.label_counts)))


@pytest.mark.parametrize("kinds", [[kind] for kind in KINDS] + [KINDS])
@pytest.mark.parametrize("factor", [1, 0.3])
def test_a_model_that_is_read_back_keeps_every_energy(kinds, factor):
    model = mixed(kinds)
    scaled = model.scaled(factor)
    again = mrflp.graph(scaled.unaries, factors=pickle.loads(pickle.dumps(scaled.factors())))
    for labels in labellings(model):
        assert again.energy(labels) + scaled.constant == pytest.approx(factor * model.energy(labels), rel=1e-14)


def test_a_masked_grid_of_scores_is_read_back_as_costs():
    rng = np.random.default_rng(0)
    mask = rng.random((4, 5)) < 0.8
    weights = [-rng.random((3, 5)), -rng.random((4, 4))]
    model = mrflp.grid(rng.random((4, 5, 3)), mrflp.Linear(), weights, mask=mask, maximize=True)
    again = mrflp.graph(model.unaries.reshape(-1, 3), factors=model.factors())
    for labels in rng.integers(3, size=(20, 20)):
        assert again.energy(labels) == pytest.approx(model.energy(labels))
    found = mrflp.best(model, 4)
    assert (found.labels[:, ~mask] == -1).all() and found.energies.tolist() == list(map(model.energy, found.labels))
    assert mrflp.min_marginals(model).upper[mask].min(-1) == pytest.approx(found.energies[0])
    cell = np.flatnonzero(mask)[-1]
    assert model.with_factors([([cell], [2, 2, 2])]).energy(labels) == pytest.approx(model.energy(labels) - 2)


@pytest.mark.parametrize("kinds", [KINDS[:1], KINDS[2:5], KINDS])
def test_answers_equal_enumeration(kinds):
    model = mixed(kinds)
    energies = np.reshape([model.energy(labels) for labels in labellings(model)], model.label_counts)
    found = pickle.loads(pickle.dumps(mrflp.best(model, count=12)))
    assert found.complete and found.energies.tolist() == sorted(energies.ravel())[:12] and found.assignments is None
    assert len(mrflp.best(model, within=1.5).labels) == (energies <= energies.min() + 1.5).sum()
    bounds = mrflp.min_marginals(model)
    for variable, size in enumerate(model.label_counts):
        least = [energies.take(label, variable).min() for label in range(size)] + [math.inf] * (4 - size)
        assert bounds.exact and bounds.lower[variable] == pytest.approx(least) == bounds.upper[variable]


def test_names_and_limits_outlive_a_change(tmp_path):
    (tmp_path / "tight.cfn").write_text(CHANNELS.read_text().replace("<1000", "<15"))
    model = mrflp.read(tmp_path / "tight.cfn")
    found = mrflp.best(model, 3, min_distance=3)
    assert [model.energy(labels) for labels in found.labels] == found.energies.tolist()
    assert found.assignments[2]["hill"] == model.names["hill"][found.labels[2, 3]]
    changed = model.with_factors([(range(5), mrflp.Sparse(found.labels[:1], math.inf))])
    assert (changed.names, changed.scaled(2).energy_limit) == (model.names, 30)
    second = mrflp.solve(changed, exact=True, warm_start=mrflp.solve(model))
    assert second.energy == mrflp.best(model, 2).energies[1]


def test_a_callback_ends_a_list():
    model = mrflp.grid(np.random.default_rng(0).random((60, 60, 4)), weights=-0.5, neighbours=8)
    found = mrflp.best(model, 10, callback=lambda now: now.energy < math.inf)
    assert (found.status, found.complete) == ("interrupted", False)
    assert found.energies.tolist() == list(map(model.energy, found.labels)) != []


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (mrflp.best, "needs a count"),
        (lambda model: mrflp.best(model, 0), "count"),
        (lambda model: mrflp.best(model, within=math.nan), "within"),
        (lambda model: mrflp.best(model, 2, min_distance=0), "min_distance"),
        (lambda model: model.scaled(-1), "positive"),
        (lambda model: model.scaled(1e308), "out of range"),
        (lambda model: model.with_factors([((0, 9), mrflp.Potts())]), r"factors\[0\]"),
    ],
)
def test_bad_requests_name_their_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call(mixed(KINDS))


@pytest.mark.parametrize(("maximize", "values"), [(False, [1, 2]), (True, [4, 2])])
def test_a_list_gives_values_as_the_model_was_given(maximize, values):
    found = mrflp.best(mrflp.graph([[1, 4, 2]], maximize=maximize), count=2)
    assert found.values.tolist() == values and found.objective == ("maximize" if maximize else "minimize")
