"""Models on grids: images, volumes, sequences, and batches of those."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import Integers, Reals, count, integers, numbers, reals
from ._building import _POTTS, Factors, _add, _finish, _warn_of_rewarded_disagreement
from ._costs import Costs, Kind, native_costs
from ._model import Model
from ._numbering import Numbering

Step: TypeAlias = tuple[int, ...]
_MAX_AXES = 64  # as many as a NumPy array can have
_MOST_CHANNELS = 4  # red, green, blue and opacity


def grid_steps(dimensions: int, neighbours: int | None = None) -> list[Step]:
    """The steps from a variable of a grid to its later neighbours: along each axis, and then the diagonals.

    ``grid_steps(2, 8)`` is ``[(1, 0), (0, 1), (1, 1), (1, -1)]``.
    """
    axes = count("dimensions", dimensions)
    if axes > _MAX_AXES:
        raise ValueError(f"dimensions must be at most {_MAX_AXES}, not {dimensions}")
    steps = _native.grid_steps(axes, 2 * axes if neighbours is None else count("neighbours", neighbours))
    return [tuple(step) for step in steps]


def _steps(dimensions: int, neighbours: int | None, steps: ArrayLike | None) -> list[Step]:
    if steps is None:
        return grid_steps(dimensions, neighbours)
    if neighbours is not None:
        raise ValueError("pass steps or neighbours, not both")
    moves = integers("steps", steps)
    if moves.size and moves.shape[1:] != (dimensions,):
        raise ValueError(f"steps must be a list of moves along {dimensions} axes, but has shape {moves.shape}")
    if moves.size and not moves.any(axis=1).all():
        raise ValueError("steps: a step of all zeros would join a variable to itself")
    return [tuple(step) for step in moves.tolist()]


def _mask(mask: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    given = np.asarray(mask)
    if given.dtype != bool and (given := reals("mask", mask)).size and np.isnan(given).any():
        raise ValueError("mask must not hold NaN")
    if given.shape != shape:
        raise ValueError(f"mask must have shape {shape}, not {given.shape}")
    return np.require(given, bool, ["C", "A"])


def contrast_weights(image: ArrayLike, weight: float = 1.0, *, steps: ArrayLike | None = None) -> list[Reals]:
    """Weights that fall across an image's contours, as `grid` takes them for the same ``steps``.

    An edge gets ``weight * exp(-d / (2 m))``, where d is the squared distance between its two colours, and m is the
    mean of d over the edges of all steps.

    image: with the steps' axes, and perhaps one more for its channels. Without ``steps``, the last of three or more
        axes is taken for channels if there are at most four.
    """
    values = reals("image", image)
    if steps is None or np.ndim(steps) != 2:
        dimensions = values.ndim - (values.ndim > 2 and values.shape[-1] <= _MOST_CHANNELS)
    else:
        dimensions = np.shape(steps)[1]
    return _native.contrast_weights(values, float(reals("weight", weight, 0)), _steps(dimensions, None, steps))


def _grid_weights(weights: Iterable[ArrayLike], shape: Sequence[int], steps: list[Step]) -> list[Any]:
    """An array for each step, all of one type."""
    arrays = [numbers("weights", entry) for entry in weights]
    shapes = [tuple(max(size - abs(move), 0) for size, move in zip(shape, step, strict=True)) for step in steps]
    if len(arrays) != len(steps):
        kind = "axes" if steps == grid_steps(len(shape)) else "steps"
        raise ValueError(
            f"weights must be a number or hold one entry for each of the {len(steps)} {kind}, of shapes {shapes}"
        )
    for index, sizes in enumerate(shapes):
        if arrays[index].ndim == 0:
            arrays[index] = np.broadcast_to(arrays[index], sizes)
    if all(array.dtype == np.int32 for array in arrays):
        return arrays
    return [np.asarray(array, np.float64) for array in arrays]


def _is_per_step(pairwise: object) -> bool:
    """A table's own entries are rows of numbers, and those of a list of cost functions are not."""
    if isinstance(pairwise, np.ndarray):
        return pairwise.ndim > 2
    is_list = isinstance(pairwise, list | tuple) and len(pairwise) > 0
    return is_list and (isinstance(pairwise[0], Kind) or numbers("pairwise", pairwise[0]).ndim > 1)  # type: ignore[index]


def _add_step(builder: _native.Builder, name: str, ends: list[Integers], costs: Costs, weights: ArrayLike) -> None:
    """Adds the edges between two arrays of variables, in which -1 is none."""
    inside = ((ends[0] >= 0) & (ends[1] >= 0)).ravel()
    kept = slice(None) if inside.all() else inside
    if not isinstance(costs, Kind | str | type) and (tables := numbers(name, costs)).ndim != 2:
        if tables.shape[:-2] != ends[0].shape:
            raise ValueError(f"{name} must be one table, or one per edge of shape {ends[0].shape}, not {tables.shape}")
        costs = tables.reshape(ends[0].size, *tables.shape[-2:])[kept]
    if np.shape(weights) not in ((), ends[0].shape):
        raise ValueError(f"the weights of {name} must have shape {ends[0].shape}, not {np.shape(weights)}")
    scales = reals("weights", np.broadcast_to(weights, ends[0].shape)).ravel()[kept]
    _add(builder, name, name, np.stack([end.ravel()[kept] for end in ends], 1).astype(np.uintp), costs, scales)


def _step_ends(variables: Integers, step: Step) -> list[Integers]:
    """The variables at which a step's edges start, and those at which they end."""

    def part(move: int) -> slice:
        return slice(None, -move) if move > 0 else slice(-move, None)

    return [variables[tuple(part(sign * move) for move in step)] for sign in (1, -1)]


@contextmanager
def _doubting_axes(shape: tuple[int, ...]) -> Iterator[None]:
    """Weights may fail to fit because the labels are not along the last axis of the unaries."""
    try:
        yield
    except ValueError as error:
        if "weights" in str(error) and (doubt := _native.channels_first_doubt(shape)):
            raise ValueError(f"{error}; {doubt}") from None
        raise


def grid(
    unaries: ArrayLike,
    pairwise: Costs | Sequence[Costs] = _POTTS,
    weights: float | Sequence[ArrayLike] = 1.0,
    *,
    factors: Factors = (),
    label_costs: ArrayLike | None = None,
    neighbours: int | None = None,
    steps: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    maximize: bool = False,
) -> Model:
    """A grid in which each variable is joined to its next neighbour along every axis.

    unaries: costs of shape (H, W, L), (D, H, W, L) or (N, L).
    pairwise: `Potts`, `Linear`, `Quadratic` or an (L, L) table whose row is the earlier variable's label. Or a
        list with one of those per axis, in which an entry may also be a table per edge, such as (H - 1, W, L, L).
    weights: what multiplies ``pairwise``: a number, or one entry per axis. An entry is a number or an array
        with a weight per edge: on an image (H - 1, W) for vertical edges, then (H, W - 1) for horizontal ones.
    factors: further ``(variables, costs)`` pairs of any arity, with variables numbered row by row.
    label_costs: one cost for each label, which is paid once if any variable takes it.
    neighbours: 8 on an image, or 18 or 26 on a volume, adds diagonal edges. ``weights`` then has an entry for each
        of the `grid_steps`. An array is one shorter along each axis of its step, and its entry [y, x] for the step
        (1, -1) joins (y, x + 1) to (y + 1, x).
    steps: any moves to neighbours, in place of ``neighbours``. A batch of sequences has only (0, 1). An array of
        weights is shorter along each axis by the length of the move, and a table's row is where the step starts.
    mask: in the grid's shape, and false where there is no variable. Costs there are ignored, labels are -1 and
        marginals 0. Variables keep the numbers of their cells.
    maximize: all costs are scores, of which more is better and -inf forbids. The energy is minus their sum.
    """
    costs = numbers("unaries", unaries)
    shape = costs.shape[:-1]
    moves, inside = _steps(len(shape), neighbours, steps), None if mask is None else _mask(mask, shape)
    if isinstance(weights, Sequence) or np.ndim(weights) > 0:
        with _doubting_axes(costs.shape):
            given: float | list[Any] = _grid_weights(weights, shape, moves)  # type: ignore[arg-type]
    else:
        given = float(reals("weights", weights))
    if maximize:
        _warn_of_rewarded_disagreement(pairwise, [given] if isinstance(given, float) else given)
        costs = 0.0 - costs
    is_plain = (
        isinstance(pairwise, Kind) and isinstance(given, float) and all(x is None for x in (neighbours, steps, mask))
    )
    if is_plain and (doubt := _native.channels_first_doubt(costs.shape)):
        warnings.warn(f"{doubt}; if they are meant so, pass neighbours={2 * len(shape)}", stacklevel=2)
    entries: Any = pairwise
    shared = None if _is_per_step(pairwise) else native_costs("pairwise", entries, 2)
    with _doubting_axes(costs.shape):
        builder = _native.Builder.grid(costs, shared, given, moves, inside, bool(maximize))
    numbering = Numbering(inside)
    if shared is None:
        if len(entries) != len(moves):
            raise ValueError(f"pairwise must be one cost function or hold one for each of the steps {moves}")
        variables = numbering.variables(np.arange(math.prod(shape))).reshape(shape)
        for index, step in enumerate(moves):
            own = given if isinstance(given, float) else given[index]
            _add_step(builder, f"pairwise[{index}]", _step_ends(variables, step), entries[index], own)
    return Model(_finish(builder, factors, label_costs, numbering))
