"""What runs report. A bound that was not found is infinite."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from numpy.typing import ArrayLike

from . import _native
from ._arrays import Indices, Integers, Reals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Progress:
    """The best bounds so far. In `marginals`, ``lower_bound`` and ``energy`` enclose -ln Z."""

    seconds: float
    iterations: int
    lower_bound: float
    lp_upper_bound: float
    gap: float
    energy: float
    energy_lower_bound: float


def two_panels(title: str) -> tuple["Figure", "Axes", "Axes"]:
    """A figure, with axes for bounds and for gaps against time."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plot() needs matplotlib: pip install matplotlib") from None
    figure, (bounds, gap) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    bounds.set(xlabel="seconds", title=title)
    gap.set(xlabel="seconds", title="Relative gap")
    return figure, bounds, gap


def _plot(trace: tuple[Progress, ...], lines: dict[str, str]) -> "Figure":
    figure, bounds, gap = two_panels("Bounds")
    seconds = [point.seconds for point in trace]
    for attribute, label in lines.items():
        bounds.plot(seconds, [getattr(point, attribute) for point in trace], ".-", label=label)
    bounds.legend()
    gap.semilogy(seconds, [max(point.gap, 1e-16) for point in trace], "k.-")
    return figure


class _HasEdgeMarginals:
    def edge_marginals(self, edges: ArrayLike) -> Reals:
        """An (E, L, L) array of the joint marginals of these pairs of variables, each as it is given.

        edges: of shape (E, 2). A factor must join each pair, unless one of them lies outside a mask; that gives zeros.

        If `marginals` was called without ``factor_marginals``, the first call runs it again with them.
        """
        if (source := vars(self).get("_edge_source")) is None:
            raise ValueError("a copied or unpickled result has no model; ask for factor_marginals to keep its tables")
        return cast("Reals", source(edges))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_edge_source", "_projected")}


@dataclass(frozen=True, eq=False)
class Solution(_HasEdgeMarginals):
    """The result of `solve`: ``lower_bound <= LP optimum <= lp_upper_bound <= energy``, whatever the status."""

    status: str
    """converged, time_limit, iteration_limit, stalled, interrupted or infeasible."""
    lower_bound: float
    lp_upper_bound: float
    gap: float
    """``(lp_upper_bound - lower_bound) / max(abs(lower_bound), s)``; s is the typical cost range, at most 1."""
    energy: float
    energy_lower_bound: float
    """No labelling has a lower energy."""
    labels_optimal: bool
    solver: str
    iterations: int
    seconds: float
    labels: Integers | None = field(repr=False)
    """The best labelling, in the model's shape; None if none of finite energy was found."""
    node_marginals: Reals | None = field(repr=False)
    """The feasible point whose value is ``lp_upper_bound``, with the label as its last axis."""
    trace: tuple[Progress, ...] = field(repr=False)
    """The bounds each time they changed."""
    _state: _native.Points | tuple[Reals, Reals, Indices] = field(repr=False)
    feasibility_error: float = math.nan
    """0 if ``lp_upper_bound`` is unconditional; else the largest error in an equality at its point.
    NaN in a result that the first release pickled."""
    seconds_to_gap: float | None = field(default=None, repr=False)
    """When the gap was first met, if it was."""
    notes: tuple[str, ...] = field(default=(), repr=False)
    """What the limit on memory has cost; usually nothing."""
    clusters: int = field(default=0, repr=False)
    """How many clusters tighten the relaxation; 0 for the local polytope."""
    factor_marginals: dict[tuple[int, ...], Reals] | None = field(default=None, repr=False)
    """If they were asked for: each factor's table, under its variables in increasing order, with an axis for each."""
    objective: str = field(default="minimize", repr=False)
    """minimize, or maximize if the model was given so."""
    assignment: dict[str, str] | None = field(default=None, repr=False)
    """The labelling by names, if the model has any."""
    engines: tuple[str, ...] = field(default=(), repr=False)
    """The names of the engines that ran, in order. They tell why a run was fast or slow, and may change."""
    reasons: tuple[str, ...] = field(default=(), repr=False)
    """For each of them: why it was chosen, or was handed the run."""

    @property
    def value(self) -> float:
        """The labelling's value as the model was given: the energy, or minus that if it maximises."""
        return 0.0 - self.energy if self.objective == "maximize" else self.energy

    @property
    def value_bound(self) -> float:
        """No labelling has a better value."""
        return 0.0 - self.energy_lower_bound if self.objective == "maximize" else self.energy_lower_bound

    @property
    def messages(self) -> Reals | None:
        """The dual point of a finite ``lower_bound``: for each variable, for each of its factors in the order of
        their sorted scopes, one value per label. It is inf for a label that can have no mass. None with clusters."""
        if not math.isfinite(self.lower_bound) or self.clusters:
            return None
        return self._state[0] if isinstance(self._state, tuple) else self._state.messages()

    def __getstate__(self) -> dict[str, Any]:
        state = self._state
        if not isinstance(state, tuple):
            state = state.messages(), state.node_marginals(), state.labels()
        return super().__getstate__() | {"node_marginals": self.node_marginals, "_state": state}

    def plot(self) -> "Figure":
        """Draws the bounds, the energy and the gap against time."""
        return _plot(self.trace, {"lower_bound": "lower bound", "lp_upper_bound": "LP upper bound", "energy": "energy"})


class _OnFirstUse:
    """Stands for a field that may be given as a function, and calls it when the field is first read."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        if callable(value := vars(instance)[self.name]):
            value = vars(instance)[self.name] = value()
        return value

    def __set__(self, instance: object, value: Reals | Callable[[], Reals] | None) -> None:
        vars(instance)[self.name] = value


# On an image the marginals are as large as the costs, and most callers want only the labels.
Solution.node_marginals = _OnFirstUse("node_marginals")  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class Marginals(_HasEdgeMarginals):
    """The result of `marginals`."""

    status: str
    log_z_upper_bound: float
    """At least the natural logarithm of Z, whatever the status."""
    gap: float
    """How much the bound could still fall, relative to its size; not its distance to ln Z."""
    exact: bool
    """Whether the marginals and ln Z are exact to rounding. With targets, a note may make an exception for ln Z."""
    iterations: int
    seconds: float
    node_marginals: Reals | None = field(repr=False)
    """With the label as the last axis; None if the model is infeasible. With targets, all other rows are NaN."""
    trace: tuple[Progress, ...] = field(repr=False)
    method: str = "trw"
    """What the marginals come from: exact, bp or trw."""
    log_z: float = math.nan
    """ln Z; an estimate between the bounds unless it is exact. NaN in a result that the first release pickled."""
    log_z_lower_bound: float = -math.inf
    """At most ln Z, whatever the status."""
    notes: tuple[str, ...] = field(default=(), repr=False)
    """What the limit on memory has cost; usually nothing."""
    factor_marginals: dict[tuple[int, ...], Reals] | None = field(default=None, repr=False)
    """If they were asked for: each factor's table, under its variables in increasing order, with an axis for each."""
    engines: tuple[str, ...] = field(default=(), repr=False)
    """The names of the engines that ran, in order. They tell why a run was fast or slow, and may change."""
    reasons: tuple[str, ...] = field(default=(), repr=False)
    """For each of them: why it was chosen, or was handed the run."""
    joint: Reals | None = field(default=None, repr=False)
    """If it was asked for: the targets' joint marginal, with an axis for each."""

    @cached_property
    def posteriors(self) -> dict[Any, dict[Any, float]] | None:
        """``posteriors[variable][label]`` for the targets, or else all variables; by names if the model has any."""
        if self.node_marginals is None:
            return None
        rows = self.node_marginals.reshape(-1, max(self.node_marginals.shape[-1], 1))
        names, counts = self._legend() or (None, [rows.shape[1]] * len(rows))
        cells = [cell for cell, count in enumerate(counts) if count]
        keys = names.items() if names else ((cell, range(counts[cell])) for cell in cells)
        pairs = zip(keys, cells, strict=True)
        return {key: dict(zip(labels, rows[cell].tolist(), strict=False)) for (key, labels), cell in pairs}

    def _legend(self) -> tuple[dict[str, list[str]] | None, Sequence[int]] | None:
        """The model's names and label counts, which an older pickle lacks."""
        legend = vars(self).get("_legend_source")
        return legend() if callable(legend) else legend

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"node_marginals": self.node_marginals, "_legend_source": self._legend()}

    def plot(self) -> "Figure":
        """Draws minus the upper bound on ln Z, how far more iterations could raise that, and their gap against time."""
        return _plot(self.trace, {"lower_bound": "minus the bound on ln Z", "lp_upper_bound": "its limit"})


Marginals.node_marginals = _OnFirstUse("node_marginals")  # type: ignore[assignment]


class Projection(NamedTuple):
    """The result of `project`."""

    node_marginals: Reals
    lp_upper_bound: float
    """Infinite if these marginals force mass onto forbidden tuples."""
