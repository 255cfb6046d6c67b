"""Solving, marginals and the projection."""

import math
import sys
from collections.abc import Callable, Iterable
from typing import TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._arrays import Indices, Reals, amount, count
from ._edges import edge_source
from ._model import Model, Path, native_model
from ._naming import Variable, as_list, keys_of, variable_of
from ._results import Marginals, Progress, Projection, Solution

Callback: TypeAlias = Callable[[Progress], object]
Result = TypeVar("Result")


class _Observer:
    """Keeps the trace, shows progress and calls the user's callback."""

    def __init__(self, callback: Callback | None, show: bool) -> None:
        if callback is not None and not callable(callback):
            raise TypeError("callback must be callable")
        self.callback, self.show = callback, show
        self.is_live = callback is not None or bool(show)  # Otherwise it is called when the run has ended.
        self.trace: list[Progress] = []
        self.projected: list[tuple[float, float]] = []
        self.last_bounds: tuple[float, ...] = ()

    def __call__(self, seconds: float, iterations: int, projected: float, *bounds: float) -> bool:
        now = Progress(seconds, iterations, *bounds)
        if now.lower_bound > -math.inf and bounds != self.last_bounds:
            self.trace.append(now)
            self.last_bounds = bounds
        if projected < math.inf and not (self.projected and self.projected[-1][1] == projected):
            self.projected.append((seconds, projected))
        if self.show:
            line = f"{seconds:.1f} s  gap {now.gap:.1e}  bounds {now.lower_bound:.10g} to {now.lp_upper_bound:.10g}"
            print(f"\r{line}  energy {now.energy:.10g}".ljust(79), end="", file=sys.stderr, flush=True)
        return self.callback is not None and bool(self.callback(now))

    def finish(self, result: Result, failure: BaseException | None) -> Result:
        if self.show:
            print(file=sys.stderr)
        if isinstance(failure, KeyboardInterrupt | OSError):
            failure.result = result  # type: ignore[union-attr]
        if failure is not None:
            raise failure
        return result


def _settings(
    solver: str,
    gaps: tuple[float | None, float],
    time_limit: float | None,
    max_iterations: int | None,
    threads: int | None,
    exact: bool,
) -> _native.Settings:
    return _native.Settings(
        solver,
        None if gaps[0] is None else amount("gap", gaps[0]),
        amount("abs_gap", gaps[1]),
        math.inf if time_limit is None else amount("time_limit", time_limit),
        2**63 if max_iterations is None else count("max_iterations", max_iterations),
        0 if threads is None else count("threads", threads),
        bool(exact),
    )


def _with_room(settings: _native.Settings, max_memory: float | None, factor_marginals: bool) -> _native.Settings:
    if max_memory is not None:
        settings = settings.with_max_memory(int(min(amount("max_memory", max_memory), sys.maxsize)))
    return settings.with_factor_marginals(bool(factor_marginals))


def _start(model: Model, given: Solution | ArrayLike | None) -> _native.Points | tuple[Reals, Reals, Indices] | None:
    if given is None or isinstance(given, Solution):
        return None if given is None else given._state
    if not isinstance(given, list | tuple) and np.ndim(given) == 0:
        raise TypeError(f"warm_start must be an mrflp.Solution or a labelling, not {type(given).__name__}")
    native = native_model(model)
    try:
        labels = model._labelling("warm_start", given)
        native.energy(labels)
    except ValueError as cause:
        raise ValueError(f"warm_start: {str(cause).removeprefix('warm_start ')}") from None
    return np.empty(0), np.empty(0), labels


def solve(
    model: Model,
    *,
    solver: str = "auto",
    gap: float | None = None,
    abs_gap: float = 0.0,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    threads: int | None = None,
    max_memory: float | None = None,
    effort: float = 1.0,
    tighten: bool = False,
    exact: bool = False,
    factor_marginals: bool = False,
    certificate: Path | None = None,
    warm_start: Solution | ArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    _route: str | None = None,
) -> Solution:
    """Finds a labelling of low energy, with bounds on the optimum. It releases the GIL.

    solver: auto, or for comparison pdhg, fpd, sg-ave, sg-wei, nest, adsal, bundle, admm, adlp, trws or mplp.
    gap, abs_gap: the run ends when the relative or the absolute gap of the relaxation is this small. Without
        either it is 1e-4, and a slow relaxation is also left once elimination has proved the best labelling.
    time_limit, max_iterations: it also ends at these limits, in seconds and iterations.
    threads: by default one per core. Results do not depend on it.
    max_memory: the bytes that the solver may allocate; by default most of what is free. A phase that would not fit
        shrinks or is skipped, and the solution's ``notes`` say so.
    effort: work on a labelling whose energy is not within the gap, as a multiple of the default; 0 for rounding alone.
    tighten: add clusters while they help. Both LP bounds are then those of the tighter relaxation.
    exact: go on until the labelling is proved optimal. That can take exponential time; set a time limit.
    factor_marginals: also give the relaxed point's table for each factor.
    certificate: a file in which to save the evidence for each claim, which `verify` checks.
    warm_start: a labelling, or a solution of a model with the same variables and edges. Costs may differ.
    callback: gets a `Progress` after each projection and up to twenty times a second; a true result ends the run.
    progress: show a line on standard error.

    Ctrl-C raises KeyboardInterrupt, whose attribute ``result`` holds the best answer so far. So does that of the
    OSError for a certificate that could not be saved after all.
    """
    start = _start(model, warm_start)
    settings, observer = (
        _settings(solver, (gap, abs_gap), time_limit, max_iterations, threads, exact),
        _Observer(callback, progress),
    )
    settings = settings.with_refinement(amount("effort", effort), bool(tighten))
    settings = _with_room(settings if _route is None else settings.with_route(_route), max_memory, factor_marginals)
    if certificate is not None:
        _native.check_writable(certificate)
    settings = settings.with_certificate(certificate is not None)
    fields, failure = _native.solve(native_model(model), settings, start, observer)
    state = fields.pop("state")
    if certificate is not None:
        try:
            _native.write_certificate(state, certificate)
        except (OSError, ValueError) as cause:
            failure = cause
    labels = state.labels().view(np.intp).astype(np.int64, copy=False)
    fields["factor_marginals"] = model._numbering.by_cells(fields["factor_marginals"])
    has_point = fields["lp_upper_bound"] < math.inf
    if fields["energy"] < math.inf and (names := model.names):
        chosen = zip(names.items(), state.labels(), strict=True)
        fields["assignment"] = {variable: labels[label] for (variable, labels), label in chosen}
    solution = Solution(
        **fields,
        objective="maximize" if model.maximizes else "minimize",
        solver=solver,
        labels=model._numbering.scatter(labels, -1).reshape(model.shape) if fields["energy"] < math.inf else None,
        node_marginals=(lambda: model._unflatten(state.node_marginals())) if has_point else None,  # type: ignore[arg-type]
        trace=tuple(observer.trace),
        _state=state,
    )
    vars(solution).update(_edge_source=edge_source(model, lambda: state), _projected=tuple(observer.projected))
    return observer.finish(solution, failure)


def marginals(
    model: Model,
    *,
    targets: Iterable[Variable] | None = None,
    joint: bool = False,
    method: str = "auto",
    gap: float = 1e-6,
    abs_gap: float = 0.0,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    threads: int | None = None,
    max_memory: float | None = None,
    factor_marginals: bool = False,
    bounds: bool = True,
    callback: Callback | None = None,
    progress: bool = False,
) -> Marginals:
    """The marginals of the distribution proportional to exp(-energy), and ln Z between true bounds.

    targets: the variables that are wanted, by number, name or coordinates. What cannot matter to them is dropped first.
    joint: also give the targets' joint marginal.
    method: auto is exact if that fits the memory and the time limit, or without one about half a minute, and
        otherwise gives an estimate. The others are exact, bp (belief propagation) and trw (tree-reweighted).
    time_limit: where no exact sum fits, auto uses all of it to improve the estimate and the bounds.
    factor_marginals: also give a table for each factor. Its entries are the derivatives of -ln Z by the costs.
    bounds: if false, nothing is spent on bounding ln Z, and a bound that does not come for free is infinite.

    The other arguments are those of `solve`.
    """
    settings, observer = (
        _settings("auto", (gap, abs_gap), time_limit, max_iterations, threads, False),
        _Observer(callback, progress),
    )
    settings = _with_room(settings.with_method(method).with_bounds(bool(bounds)), max_memory, factor_marginals)
    native, given = native_model(model), [] if targets is None else as_list("targets", targets)
    variables = [variable_of(model, "targets", own) for own in given]
    if targets is None:
        model._check_padding()
    asked = settings.with_targets(None if targets is None else variables, bool(joint))
    fields, failure = _native.marginals(native, asked, observer)
    tables, masses = fields.pop("tables"), fields["node_marginals"]
    fields["factor_marginals"] = model._numbering.by_cells(tables.by_scope(native))
    keys = [keys_of(model, *pair) for pair in zip(variables, given, strict=True)]
    if masses is not None:
        fields["node_marginals"] = model._unflatten(masses) if targets is None else lambda: model._unflatten(masses)
    if fields["joint"] is not None:
        fields["joint"] = fields["joint"].reshape([len(labels) for _, labels in keys])
    result = Marginals(**fields, trace=tuple(observer.trace))
    if targets is None or masses is None:
        vars(result)["_legend_source"] = lambda: (model.names, model.label_counts)
    else:
        vars(result)["posteriors"] = {
            key: dict(zip(labels, masses[native.label_start(variable) :][: len(labels)].tolist(), strict=True))
            for variable, (key, labels) in zip(variables, keys, strict=True)
        }
    known: list[_native.Tables] = [tables] if factor_marginals else []

    def all_tables() -> _native.Tables:
        if not known:
            known.append(_tables(native, settings))
        return known[0]

    vars(result)["_edge_source"] = edge_source(model, all_tables)
    return observer.finish(result, failure)


def _tables(model: _native.Model, settings: _native.Settings) -> _native.Tables:
    fields, failure = _native.marginals(model, settings.with_factor_marginals(True), _Observer(None, False))
    if failure is not None:
        raise failure
    return cast("_native.Tables", fields["tables"])


def project(model: Model, node_marginals: ArrayLike) -> Projection:
    """The optimizing projection: from any estimate of the node marginals to a feasible point and its value.

    The value is an upper bound on the relaxation's optimum, so it certifies the output of any solver.
    """
    point, value = _native.project(native_model(model), model._flatten("node_marginals", node_marginals))
    return Projection(model._unflatten(point), value)
