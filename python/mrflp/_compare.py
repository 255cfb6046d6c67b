"""Several solvers on one model."""

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ._model import Model, native_model
from ._results import Solution, two_panels
from ._solve import solve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_SOLVERS = ("fpd", "adsal", "nest", "sg-ave", "sg-wei", "auto")
_DEFAULT_SECONDS = 10.0
_SHOWN_DISTANCES = 3  # times the median distance from the best lower bound, since first points lie far off


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `compare`. Both fields go by the solvers' names, in the order in which they ran."""

    solutions: dict[str, Solution]
    projected: dict[str, tuple[tuple[float, float], ...]] = field(repr=False)
    """The seconds and the value of each projected point, which need not be the best so far."""

    def plot(self) -> "Figure":
        """Draws each solver's lower bound and projected points against time, and beside those its gap."""
        figure, bounds, gaps = two_panels("Dual (solid) and projected primal (dashed)")
        values = []
        for number, (name, solution) in enumerate(self.solutions.items()):
            seconds, colour = [point.seconds for point in solution.trace], f"C{number}"
            lowers, projected = [point.lower_bound for point in solution.trace], self.projected[name]
            bounds.plot(seconds, lowers, ".-", color=colour)
            bounds.plot([point[0] for point in projected], [point[1] for point in projected], ".--", color=colour)
            gaps.semilogy(seconds, [max(point.gap, 1e-16) for point in solution.trace], ".-", color=colour, label=name)
            values += lowers + [point[1] for point in projected]
        gaps.legend()
        lower = max(solution.lower_bound for solution in self.solutions.values())
        energy = min(solution.energy for solution in self.solutions.values())
        distances = [abs(value - lower) for value in values if math.isfinite(value - lower)]
        shown = _SHOWN_DISTANCES * statistics.median(distances or [0])
        if math.isfinite(energy - lower):
            bounds.axhline(energy, color="black", linestyle=":", label="best labelling")
            bounds.legend()
            shown = max(shown, 1.5 * (energy - lower))
        if lower - shown < lower + shown:
            bounds.set_ylim(lower - shown, lower + shown)
        return figure


def compare(
    model: Model,
    solvers: Iterable[str] | None = None,
    *,
    gap: float | None = None,
    abs_gap: float = 0.0,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    threads: int | None = None,
    max_memory: float | None = None,
    progress: bool = False,
) -> Comparison:
    """Runs several solvers one after the other, without local search. Each gets the limits that `solve` takes.

    solvers: their names. By default, those of the paper's first experiment that take the model, and "auto".
    time_limit: for each solver; 10 seconds if ``max_iterations`` is not given either.

    Ctrl-C raises KeyboardInterrupt, whose attribute ``result`` holds the comparison so far.
    """
    if isinstance(solvers, str):
        raise TypeError(f"solvers must be a list of names, such as [{solvers!r}]")
    native = native_model(model)
    names = list(dict.fromkeys(_DEFAULT_SOLVERS if solvers is None else solvers))
    refusing = [name for name in names if not native.suits(name)]
    if solvers is not None and refusing:
        raise ValueError(f"solvers: {refusing[0]} takes no factor over three or more variables")
    if not names:
        raise ValueError("solvers must name at least one")
    found = Comparison({}, {})

    def keep(solution: Solution) -> None:
        found.solutions[solution.solver], found.projected[solution.solver] = solution, vars(solution)["_projected"]

    for name in (name for name in names if name not in refusing):
        try:
            solution = solve(
                model,
                solver=name,
                gap=gap,
                abs_gap=abs_gap,
                time_limit=_DEFAULT_SECONDS if time_limit is None and max_iterations is None else time_limit,
                max_iterations=max_iterations,
                threads=threads,
                max_memory=max_memory,
                effort=0,
                progress=progress,
            )
        except KeyboardInterrupt as interruption:
            if hasattr(interruption, "result"):
                keep(interruption.result)
            interruption.result = found  # type: ignore[attr-defined]
            raise
        keep(solution)
    return found
