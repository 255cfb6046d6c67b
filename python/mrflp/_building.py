"""Steps that all ways to build a model share."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._arrays import Indices, Reals, indices, is_sparse, numbers, reals
from ._costs import Costs, Kind, Potts, Weighted, native_costs
from ._numbering import Numbering

Factors: TypeAlias = Iterable[tuple[ArrayLike, Costs]]
_POTTS = Potts()


def _rows_builder(unaries: Any, maximize: bool) -> _native.Builder:
    """From an array of shape (N, L), which may be sparse."""
    if not is_sparse(unaries):
        costs = numbers("unaries", unaries, 2)
        return _native.Builder.rows(0.0 - costs if maximize else costs)
    if unaries.ndim != 2:
        raise ValueError(f"unaries must have 2 dimensions, but has shape {unaries.shape}")
    rows = unaries.tocsr(copy=True)
    rows.sum_duplicates()
    starts, labels, stored = (
        indices("unaries", rows.indptr),
        indices("unaries", rows.indices),
        reals("unaries", rows.data),
    )
    return _native.Builder.sparse(rows.shape[1], starts, labels, 0.0 - stored if maximize else stored)


def _add(builder: _native.Builder, name: str, place: str, scopes: Indices, costs: Costs, weights: Reals) -> None:
    """Adds a factor for each scope. A table with one axis more than a scope has variables holds one for each."""
    if not isinstance(costs, Kind | str | type):
        tables = numbers(name, costs)
        if tables.ndim == scopes.shape[1] + 1 and len(tables) == len(scopes):
            return builder.add_tables(place, scopes, tables, weights)
    return builder.add(place, scopes, native_costs(name, costs, scopes.shape[1]), weights)


def _warn_of_rewarded_disagreement(pairwise: object, weights: Iterable[ArrayLike]) -> None:
    """For a model that maximises. A negative weight shows that the user has thought of the sign."""
    if pairwise is _POTTS:
        arrays = [np.asarray(entry) for entry in weights]
        if any((array > 0).any() for array in arrays) and not any((array < 0).any() for array in arrays):
            warnings.warn(
                "with maximize=True the default pairwise is a score, and so rewards neighbours that differ; "
                "pass pairwise=mrflp.Potts(0, -1) to smooth, or mrflp.Potts(0, 1) if that is meant",
                stacklevel=3,
            )


def _finish(
    builder: _native.Builder, factors: Factors, label_costs: ArrayLike | None, numbering: Numbering
) -> _native.Model:
    ones = np.ones(1)
    for index, factor in enumerate(factors):
        name = f"factors[{index}]"
        scope = indices(name, factor[0]) if isinstance(factor, Sequence) and len(factor) == 2 else None
        if scope is None or scope.size == 0:
            raise TypeError(f"{name} must be a pair of some variables and their costs")
        scope = scope if scope.ndim == 1 else indices(name, scope, 1)
        costs, weights = (
            (factor[1].costs, factor[1].weight * ones) if isinstance(factor[1], Weighted) else (factor[1], ones)
        )
        _add(builder, name, name, numbering.required(name, scope)[None], costs, weights)
    if label_costs is not None:
        builder.add_label_costs(reals("label_costs", label_costs, 1))
    return builder.build()
