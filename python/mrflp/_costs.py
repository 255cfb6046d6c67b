"""The kinds of cost function."""

import contextlib
import functools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Indices, Reals, indices, reals

Native: TypeAlias = tuple[str, list[float]] | tuple[str, Indices, Reals]


class Kind:
    """Costs that are no dense table."""

    def _native(self, name: str, arity: int) -> Native:
        """For a factor over so many variables. Errors use `name`."""
        raise NotImplementedError


@dataclass(frozen=True)
class _Named(Kind):
    """Costs that the native half knows by the class's name, and by its fields in their order."""

    def _native(self, name: str, arity: int) -> Native:
        kind = next(base for base in type(self).__mro__ if _Named in base.__bases__)
        return kind.__name__.lower(), [float(reals(name, getattr(self, field.name), 0)) for field in fields(kind)]


@dataclass(frozen=True)
class Potts(_Named):
    """One cost if all of a factor's labels agree, and another if not. For a stronger pull, raise ``unequal``."""

    equal: float = 0.0
    unequal: float = 1.0


@dataclass(frozen=True)
class Linear(_Named):
    """``min(|a - b|, truncation)``."""

    truncation: float = math.inf


@dataclass(frozen=True)
class Quadratic(_Named):
    """``min((a - b)**2, truncation)``."""

    truncation: float = math.inf


@dataclass(frozen=True, eq=False)
class Count(Kind):
    """``costs[k]`` if k variables take their label. The last cost is that of all larger counts too.

    ``label`` is one label for all variables, or has for each a label or a collection of labels. So at most one of some
    yes-or-no variables is ``Count([0, 0, inf])``, and exactly one is ``Count([inf, 0, inf])``.
    """

    costs: ArrayLike
    label: ArrayLike | Sequence[int | Collection[int]] = 1

    def _native(self, name: str, arity: int) -> Native:
        label = tuple(self.label) if isinstance(self.label, list) else self.label
        if isinstance(self.costs, list | tuple) and isinstance(label, int | tuple):
            # A model often has thousands of short counts, but few different ones. Errors come from the way below.
            with contextlib.suppress(TypeError, ValueError):
                if arity + len(self.costs) <= _LONGEST_REMEMBERED:
                    return _remembered_count("", tuple(self.costs), label, arity)
        return _count(name, self.costs, label, arity)


def _count(name: str, costs: ArrayLike, given: Any, arity: int) -> Native:
    if isinstance(given, tuple) and any(isinstance(own, Collection) for own in given):
        sets = [list(own) if isinstance(own, Collection) else [own] for own in given]
        sizes, labels = [len(own) for own in sets], indices(name, [label for own in sets for label in own], 1)
    else:
        labels = indices(name, given)
        labels = np.full(arity, labels) if labels.ndim == 0 else labels
        sizes = [math.prod(labels.shape[1:])] * len(labels)
    if len(sizes) != arity:
        raise ValueError(f"{name}: the count has labels for {len(sizes)} variables, not {arity}")
    pairs = np.stack([np.arange(arity, dtype=np.uintp).repeat(sizes), labels.ravel()], 1)
    return "count", pairs.ravel(), reals(name, costs, 1)


_LONGEST_REMEMBERED = 256
_remembered_count = functools.lru_cache(maxsize=256)(_count)


@dataclass(frozen=True, eq=False)
class Sparse(Kind):
    """A table with a row of labels for each of some ``tuples``, one cost for all or for each, and one for the rest."""

    tuples: ArrayLike
    costs: ArrayLike
    default: float = 0.0

    def _native(self, name: str, arity: int) -> Native:
        tuples, costs = indices(name, self.tuples), reals(name, self.costs)
        if tuples.shape != (0,) and tuples.shape[1:] != (arity,):
            raise ValueError(f"{name}: the tuples must have shape (T, {arity}), not {tuples.shape}")
        if costs.shape not in ((), (len(tuples),)):
            raise ValueError(f"{name}: the costs must be a number or have shape ({len(tuples)},), not {costs.shape}")
        return "sparse", tuples.ravel(), np.append(reals(name, self.default, 0), np.full(len(tuples), costs))


@dataclass(frozen=True)
class AllDifferent(Kind):
    """No two variables may take the same label. Any number may take ``except_label``, such as one for "unmatched"."""

    except_label: int | None = None

    def _native(self, name: str, arity: int) -> Native:
        return "all-different", [] if self.except_label is None else [
            float(indices(f"{name}: except_label", self.except_label, 0))
        ]


@dataclass(frozen=True)
class RobustPotts(Kind):
    """``cost * min(1, d / (share * n))`` if d of the n variables differ from their commonest label.

    ``share`` is at most a half.
    """

    cost: float
    share: float

    def _native(self, name: str, arity: int) -> Native:
        return "robust-potts", [float(reals(name, self.cost, 0)), float(reals(name, self.share, 0))]


@dataclass(frozen=True, eq=False)
class CountPerLabel(Kind):
    """``costs[label, k]`` for each label, if k variables take it. A row's last cost is that of all larger counts too.

    A model gives `AllDifferent`, `RobustPotts` and label costs back in this form.
    """

    costs: Reals

    def _native(self, name: str, arity: int) -> Native:
        costs = reals(name, self.costs, 2)
        return "count-per-label", indices(name, costs.shape), costs.ravel()


@dataclass(frozen=True)
class Weighted(Kind):
    """A multiple of `Linear` or `Quadratic` costs, as a model gives it back."""

    costs: Linear | Quadratic
    weight: float

    def _native(self, name: str, arity: int) -> Native:
        raise TypeError(f"{name}: pass the costs and their weight apart")


Costs: TypeAlias = Kind | ArrayLike


def read_back(function: tuple[str, Indices, Reals], weight: float, arity: int) -> Costs:
    """A function of the native half, times a weight."""
    kind, whole, values = function
    if kind in ("linear", "quadratic"):
        costs = (Linear if kind == "linear" else Quadratic)(float(values[0]))
        return costs if weight == 1 else Weighted(costs, weight)
    # No weight lifts a ban.
    np.multiply(values, weight, out=values, where=values < math.inf)
    values.flags.writeable = False
    if kind == "potts":
        return Potts(*values.tolist())
    if kind == "sparse":
        return Sparse(whole.astype(np.int64).reshape(-1, arity), values[1:], float(values[0]))
    if kind == "count":
        labels: list[list[int]] = [[] for _ in range(arity)]
        for position, label in whole.reshape(-1, 2).tolist():
            labels[position].append(label)
        return Count(values, labels)
    return values.reshape(whole) if kind == "table" else CountPerLabel(values.reshape(whole))


def native_costs(name: str, costs: Costs, arity: int) -> Reals | Native:
    if isinstance(costs, Kind):
        return costs._native(name, arity)
    if isinstance(costs, str | type):
        raise TypeError(f"{name} must be a table, mrflp.Potts(), mrflp.Linear(t) or mrflp.Quadratic(t)")
    return reals(name, costs)
