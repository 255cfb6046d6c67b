"""Checking a solve from its certificate."""

from dataclasses import dataclass

from . import _native
from ._model import Model, Path, native_model


@dataclass(frozen=True)
class Verdict:
    """The result of `verify`, which is true if it is `verified`. A bound without evidence is infinite."""

    verified: bool
    """Whether every claim holds, but for the unchecked ones."""
    failure: str | None
    """The first claim that its evidence does not prove, with the cause."""
    lower_bound: float
    """As the checker computed it, rounded down."""
    lp_upper_bound: float
    """The same, rounded up."""
    energy: float
    """The same, rounded to the nearest."""
    clusters: int
    """Those of the relaxation that both bounds are on. Without any, that is the local polytope."""
    unchecked: tuple[str, ...]
    """The claims that come without evidence, by their names in a `Solution`. ``status`` stands for infeasible."""

    def __bool__(self) -> bool:
        return self.verified


def verify(model: Model, certificate: Path) -> Verdict:
    """Recomputes the bounds and the energy in exact arithmetic, from what ``solve(model, certificate=...)`` has saved.

    A claim that fails is in the result. A file that is damaged, or whose model has another shape or another number of
    forbidden labels, raises ValueError.
    """
    return Verdict(**_native.verify(native_model(model), certificate))
