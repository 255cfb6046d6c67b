"""Questions about the distribution beyond its marginals: samples, and marginal MAP."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from . import _arrays, _native
from ._answers import assignments_of, labellings_of, limits
from ._arrays import Integers, Reals
from ._model import Model, native_model
from ._naming import Variable, as_list, keys_of, variable_of
from ._solve import Callback, _Observer


@dataclass(frozen=True, eq=False)
class Samples:
    """The result of `sample`. Every labelling in it is allowed."""

    status: str
    """converged if there are as many as were asked for; else time_limit, interrupted, stalled or infeasible."""
    exact: bool
    """Whether they are independent draws from the very distribution."""
    seconds: float
    labels: Integers = field(repr=False)
    """One labelling in the model's shape for each draw."""
    weights: Reals | None = field(repr=False)
    """Unless they are exact: their importance weights, which add up to 1. A mean must use them."""
    notes: tuple[str, ...] = field(repr=False)
    """What the limits have cost, and what uneven weights do."""
    engines: tuple[str, ...] = field(repr=False)
    """The names of the engines that ran, in order. They may change."""
    _names: dict[str, list[str]] | None = field(repr=False)

    @property
    def assignments(self) -> list[dict[str, str]] | None:
        """The labellings by names, if the model has any."""
        return assignments_of(self._names, self.labels)


@dataclass(frozen=True, eq=False)
class MarginalMap:
    """The result of `marginal_map`. An energy here is minus the logarithm of a weight that is summed over the rest."""

    status: str
    """converged with a proof; else stalled, time_limit, interrupted or infeasible."""
    labels: Integers | None
    """In the query's order; None if none were found."""
    energy: float
    """That of the labels. Where their sum is too wide to be exact, it is an upper bound on that."""
    energy_lower_bound: float
    """No labels of the query have a lower energy, whatever the status."""
    labels_optimal: bool
    seconds: float
    assignment: dict[str, str] | None = field(repr=False)
    """The labels by names, if the model has any."""
    notes: tuple[str, ...] = field(repr=False)
    """What the limits have cost; usually nothing."""
    engines: tuple[str, ...] = field(repr=False)
    """The names of the engines that ran, in order. They may change."""


def sample(
    model: Model,
    count: int,
    seed: int = 0,
    *,
    time_limit: float | None = None,
    threads: int | None = None,
    max_memory: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Samples:
    """Draws labellings in proportion to exp(-energy): exactly where a junction tree fits, and otherwise with weights.

    seed: the same seed gives the same draws, on any number of threads.

    The other arguments and Ctrl-C are those of `solve`.
    """
    settings, observer = limits(time_limit, threads, max_memory), _Observer(callback, progress)
    if _arrays.count("seed", seed) != seed and seed >= 2**64:
        raise ValueError(f"seed must be below 2**64, not {seed}")
    fields, failure = _native.sample(native_model(model), settings, _arrays.count("count", count), seed, observer)
    fields["labels"] = labellings_of(model, fields["labels"])
    return observer.finish(Samples(**fields, _names=model.names), failure)


def marginal_map(
    model: Model,
    query: Iterable[Variable],
    *,
    time_limit: float | None = None,
    threads: int | None = None,
    max_memory: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> MarginalMap:
    """The most probable labels of some variables, with all others summed out.

    query: variables by number, by name or by a grid's coordinates.
    time_limit: without one, a run that finds no proof ends after about ten seconds' work.

    The other arguments and Ctrl-C are those of `solve`.
    """
    native, given = native_model(model), as_list("query", query)
    settings, observer = limits(time_limit, threads, max_memory), _Observer(callback, progress)
    variables = [variable_of(model, "query", own) for own in given]
    fields, failure = _native.marginal_map(native, settings, variables, observer)
    assignment = None
    if fields["labels"] is not None and native.has_names():
        keys = (keys_of(model, *pair) for pair in zip(variables, given, strict=True))
        assignment = {str(name): str(labels[at]) for (name, labels), at in zip(keys, fields["labels"], strict=True)}
    return observer.finish(MarginalMap(**fields, assignment=assignment), failure)
