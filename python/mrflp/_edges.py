"""The marginals of pairs of variables, which are worked out only when they are asked for."""

import math
import re
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._arrays import Reals, indices
from ._model import Model

EdgeSource: TypeAlias = Callable[[ArrayLike], Reals]


def edge_source(model: Model, tables: Callable[[], _native.Points | _native.Tables]) -> EdgeSource:
    def edge_marginals(edges: ArrayLike) -> Reals:
        pairs = indices("edges", edges)
        if pairs.size and pairs.shape[1:] != (2,):
            raise ValueError(f"edges must have shape (E, 2), not {pairs.shape}")
        if pairs.size and pairs.max() >= math.prod(model.shape):
            raise ValueError(f"edges: there is no variable {pairs.max()} among {math.prod(model.shape)}")
        variables = model._numbering.variables(pairs.reshape(-1, 2))
        inside = (variables[:, 0] >= 0) & (variables[:, 1] >= 0)
        try:
            found = tables().edge_marginals(model._native, np.ascontiguousarray(variables[inside], np.uintp))
        except ValueError as cause:
            rows = np.flatnonzero(inside)
            raise ValueError(re.sub(r"^edges\[(\d+)", lambda row: f"edges[{rows[int(row[1])]}", str(cause))) from None
        if inside.all():
            return found
        padded = np.zeros((len(inside), *found.shape[1:]))
        padded[inside] = found
        return padded

    return edge_marginals
