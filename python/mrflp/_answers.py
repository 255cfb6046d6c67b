"""More than one answer: lists of the best labellings, and min-marginals."""

import math
from dataclasses import dataclass, field

import numpy as np

from . import _arrays, _native
from ._arrays import Indices, Integers, Reals, amount
from ._model import Model, native_model
from ._solve import Callback, _Observer, _settings, _with_room


def limits(time_limit: float | None, threads: int | None, max_memory: float | None) -> _native.Settings:
    """The settings of a run that takes no others."""
    return _with_room(_settings("auto", (None, 0.0), time_limit, None, threads, False), max_memory, False)


def labellings_of(model: Model, rows: Indices) -> Integers:
    """Each of the native half's rows in the model's shape."""
    labels = rows.view(np.intp).astype(np.int64, copy=False)
    return model._numbering.scatter(labels.T, -1).T.reshape(len(labels), *model.shape)


def assignments_of(names: dict[str, list[str]] | None, labellings: Integers) -> list[dict[str, str]] | None:
    if names is None:
        return None
    rows = (row[row >= 0].tolist() for row in labellings)
    return [{name: labels[at] for (name, labels), at in zip(names.items(), row, strict=True)} for row in rows]


@dataclass(frozen=True, eq=False)
class Labellings:
    """The result of `best`. Whatever the status, the labellings are distinct and allowed, and their energies exact."""

    status: str
    """converged, time_limit, interrupted, infeasible, or stalled if memory has cut the list short."""
    complete: bool
    """Whether it is proved that none is missing. Energies that differ only by the rounding of a sum count as tied."""
    seconds: float
    energies: Reals
    """In rising order."""
    labels: Integers = field(repr=False)
    """One labelling in the model's shape for each energy."""
    notes: tuple[str, ...] = field(repr=False)
    """What the limits have cost; usually nothing."""
    engines: tuple[str, ...] = field(repr=False)
    """The names of the engines that ran, in order. They may change."""
    objective: str = field(repr=False)
    """minimize, or maximize if the model was given as scores."""
    _names: dict[str, list[str]] | None = field(repr=False)

    @property
    def values(self) -> Reals:
        """The labellings' values as the model was given: the energies, or minus those if it maximises."""
        return 0.0 - self.energies if self.objective == "maximize" else self.energies

    @property
    def assignments(self) -> list[dict[str, str]] | None:
        """The labellings by names, if the model has any."""
        return assignments_of(self._names, self.labels)


@dataclass(frozen=True, eq=False)
class MinMarginals:
    """The result of `min_marginals`: ``lower <= the least energy with a label <= upper``, whatever the status."""

    status: str
    exact: bool
    """Whether the bounds differ by rounding alone."""
    seconds: float
    lower: Reals = field(repr=False)
    """With the label as the last axis, in the order of the model's ``names``; inf if no labelling can have it."""
    upper: Reals = field(repr=False)
    """inf if no labelling with the label was found."""
    notes: tuple[str, ...] = field(repr=False)
    """What the limits have cost; usually nothing."""
    engines: tuple[str, ...] = field(repr=False)
    """The names of the engines that ran, in order. They may change."""


def best(
    model: Model,
    count: int | None = None,
    within: float | None = None,
    min_distance: int = 1,
    *,
    time_limit: float | None = None,
    threads: int | None = None,
    max_memory: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Labellings:
    """Lists the best labellings. That can take exponential time; under a limit it returns what it has.

    count: at most so many.
    within: only those whose energy is at most the least plus this margin. One of the two must be given.
    min_distance: each is the best that differs from all before it in at least so many variables.

    The other arguments and Ctrl-C are those of `solve`.
    """
    settings, observer = limits(time_limit, threads, max_memory), _Observer(callback, progress)
    fields, failure = _native.best(
        native_model(model),
        settings,
        None if count is None else _arrays.count("count", count),
        None if within is None else amount("within", within),
        _arrays.count("min_distance", min_distance),
        observer,
    )
    labels = labellings_of(model, fields.pop("labels"))
    objective = "maximize" if model.maximizes else "minimize"
    return observer.finish(Labellings(**fields, labels=labels, objective=objective, _names=model.names), failure)


def min_marginals(
    model: Model,
    *,
    gap: float = 1e-4,
    abs_gap: float = 0.0,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    threads: int | None = None,
    max_memory: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> MinMarginals:
    """Bounds the least energy with each label: exactly where elimination is affordable, and otherwise from a solve.

    No optimum has a label whose ``lower`` exceeds the least ``upper``. The arguments are those of `solve`.
    """
    settings = _settings("auto", (gap, abs_gap), time_limit, max_iterations, threads, False)
    native, observer = native_model(model), _Observer(callback, progress)
    model._check_padding()
    fields, failure = _native.min_marginals(native, _with_room(settings, max_memory, False), observer)
    fields |= {bound: model._unflatten(fields[bound], math.inf) for bound in ("lower", "upper")}
    return observer.finish(MinMarginals(**fields), failure)
