"""Models on any graph, from arrays."""

import contextlib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import Reals, indices, reals
from ._building import _POTTS, Factors, _add, _finish, _rows_builder, _warn_of_rewarded_disagreement
from ._costs import Costs
from ._model import Model
from ._numbering import Numbering


def _without_padding(
    unaries: NDArray[Any], factors: Sequence[tuple[ArrayLike, Costs]], names: list[tuple[str, list[str]]]
) -> list[NDArray[Any]]:
    """The rows, each without the forbidden labels at its end that some table does not have, or that have no names."""
    rows = list(unaries)

    def cut(variable: int, size: int) -> None:
        if size < rows[variable].size and (rows[variable][size:] == math.inf).all():
            rows[variable] = rows[variable][:size]

    for variable, (_, labels) in enumerate(names[: len(rows)]):
        cut(variable, len(labels))
    for factor in factors:
        # What is no pair of a scope and a table is refused later.
        with contextlib.suppress(TypeError, ValueError, LookupError):
            for variable, size in zip(np.ravel(factor[0]), np.shape(cast("ArrayLike", factor[1])), strict=True):
                cut(variable, size)
    return rows


def _listed_names(names: Mapping[str, Iterable[str]]) -> list[tuple[str, list[str]]]:
    wrong = TypeError("names must map each variable's name to a list of its labels' names, all of them strings")
    if not isinstance(names, Mapping) or any(
        isinstance(own, str) or not isinstance(own, Iterable) for own in names.values()
    ):
        raise wrong
    listed = [(name, list(labels)) for name, labels in names.items()]
    if not all(isinstance(word, str) for name, labels in listed for word in (name, *labels)):
        raise wrong
    return listed


def graph(
    unaries: ArrayLike | Sequence[ArrayLike],
    edges: ArrayLike = (),
    pairwise: Costs = _POTTS,
    weights: ArrayLike = 1.0,
    *,
    factors: Factors = (),
    label_costs: ArrayLike | None = None,
    maximize: bool = False,
    names: Mapping[str, Iterable[str]] | None = None,
) -> Model:
    """A model on any graph. Costs over the same variables add up.

    unaries: costs of shape (N, L), or one row per variable if label counts differ. In a SciPy sparse array, a label
        that is not stored is forbidden. A row may be padded with inf past the labels of its ``factors``' tables.
    edges: variables, of shape (E, 2).
    pairwise: `Potts`, `Linear`, `Quadratic`, one (L, L) table, or a table per edge as (E, L, L). A table's
        row is the label of the edge's first variable.
    weights: what multiplies ``pairwise``: a number, or one per edge.
    factors: further ``(variables, costs)`` pairs of any arity: `Potts`, `RobustPotts`, `Count`, `AllDifferent`,
        `Sparse`, or a table with one axis per variable.
    label_costs: one cost for each label, which is paid once if any variable takes it.
    maximize: all costs are scores, of which more is better and -inf forbids. The energy is minus their sum.
    names: each variable's name with those of its labels, in order, as `Model.names` gives them.
    """
    factors, listed = list(factors), [] if names is None else _listed_names(names)
    is_matrix = isinstance(unaries, np.ndarray) and unaries.ndim == 2 and unaries.dtype.kind == "f"
    if (factors or listed) and is_matrix and np.isposinf((matrix := cast("Reals", unaries))[:, -1:]).any():
        cut = _without_padding(matrix, factors, listed)
        unaries = cut if sum(row.size for row in cut) < matrix.size else matrix
    if isinstance(unaries, list | tuple):
        rows = [reals(f"unaries[{index}]", row, 1) for index, row in enumerate(unaries)]
        sizes, flat = indices("unaries", [row.size for row in rows]), np.concatenate([np.empty(0), *rows])
        builder = _native.Builder(sizes, 0.0 - flat if maximize else flat)
    else:
        builder = _rows_builder(unaries, maximize)
    if names is not None:
        variables = len(unaries) if isinstance(unaries, list | tuple) else np.shape(cast("ArrayLike", unaries))[0]
        if len(listed) != variables:
            raise ValueError(f"names: there are {len(listed)} names for {variables} variables")
        builder.name(listed)
    if maximize:
        builder.maximize()
    pairs, scales = indices("edges", edges), reals("weights", weights)
    if pairs.size:
        if pairs.shape[1:] != (2,):
            raise ValueError(f"edges must have shape (E, 2), not {pairs.shape}")
        if scales.shape not in ((), (len(pairs),)):
            raise ValueError(f"weights must be a number or have shape ({len(pairs)},), not {scales.shape}")
        if maximize:
            _warn_of_rewarded_disagreement(pairwise, [scales])
        _add(builder, "pairwise", "edges", pairs, pairwise, np.full(len(pairs), scales))
    return Model(_finish(builder, factors, label_costs, Numbering(None)))
