"""A model, and the copies that change it."""

import math
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import Indices, Integers, Reals, indices, is_sparse, numbers, reals
from ._building import Factors, _finish, _rows_builder
from ._costs import Costs, read_back
from ._naming import Label, label_of, labels_of, variable_of
from ._numbering import Numbering

Path: TypeAlias = str | PathLike[str]
_MOST_PADDED = 2**29  # the default limit on a file's entries


class Model:
    """An energy to minimise, from `grid`, `graph` or `read`. It never changes.

    Values per label, such as unary costs and marginals, are arrays of shape ``shape + (L,)``, where L is the
    largest label count. Entries past a variable's own count are ignored on input. On output they are 0, or inf
    among costs and energies.
    """

    _has_evidence = False

    def __init__(self, native: _native.Model) -> None:
        if not isinstance(native, _native.Model):
            raise TypeError("make a model with mrflp.grid, mrflp.graph or mrflp.read")
        self._native = native

    @property
    def label_counts(self) -> Integers:
        """The number of labels of each variable; grids are numbered row by row, and have 0 outside their mask."""
        return self._numbering.scatter(self._native.label_counts(), 0)

    @cached_property
    def _numbering(self) -> Numbering:
        return Numbering(self._native.grid_mask())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a labelling: that of the grid, or else (variables,)."""
        return tuple(self._native.grid_shape() or self.label_counts.shape)

    @property
    def factor_count(self) -> int:
        """The number of factors over two or more variables."""
        return self._native.factor_count()

    @property
    def maximizes(self) -> bool:
        """Whether the model was given as a value to maximise. That value is minus the energy."""
        return self._native.maximizes()

    @property
    def energy_limit(self) -> float | None:
        """The total from which on a labelling is forbidden, if a wcsp or cfn file has set one."""
        return self._native.energy_limit()

    @property
    def names(self) -> dict[str, list[str]] | None:
        """Each variable's name with those of its labels, in order, if there are any. Numbers stand in for the rest."""
        if not (names := self._native.names()):
            return None
        entries = enumerate(zip(names, self._native.label_counts(), strict=True))
        return {
            str(index) if name is None else name: labels or list(map(str, range(size)))
            for index, ((name, labels), size) in entries
        }

    @property
    def unaries(self) -> Reals:
        """Each label's own cost, never a score. Evidence is part of it. Outside a mask it is 0."""
        costs = self._unflatten(self._native.unaries(), math.inf)
        if self._numbering.mask is not None:
            costs[~self._numbering.mask.reshape(self.shape)] = 0
        return costs

    @property
    def constant(self) -> float:
        """The cost that every labelling pays."""
        return self._native.constant()

    def factors(self) -> list[tuple[tuple[int, ...], Costs]]:
        """The factors over two or more variables as pairs that `graph` takes, with their weights: costs, never scores.

        With `unaries` and `constant` they give the model's energies.
        """
        known: dict[tuple[int, float, int], Costs] = {}
        factors, cells = [], self._numbering.cells(self._native.label_counts().size)
        for index, (scope, weight, function) in enumerate(self._native.factors()):
            if (key := (function, weight, len(scope))) not in known:
                known[key] = read_back(self._native.function(index), weight, len(scope))
            factors.append((tuple(cells[variable] for variable in scope), known[key]))
        return factors

    def energy(self, labels: ArrayLike) -> float:
        """The energy of a labelling, flat or in the model's shape; inf if it is forbidden or reaches the limit."""
        return self._native.energy(self._labelling("labels", labels))

    def _labelling(self, name: str, labels: ArrayLike) -> Indices:
        """A label for each of the native half's variables."""
        mask = self._numbering.mask
        array = indices(name, labels) if mask is None else numbers(name, labels)
        if (array.ndim != 1 and array.shape != self.shape) or (mask is not None and array.size != mask.size):
            raise ValueError(f"labels must have shape {self.shape}, not {array.shape}")
        return array.ravel() if mask is None else indices(name, array.ravel()[mask])

    def with_unaries(self, unaries: ArrayLike) -> "Model":
        """A copy with these unary costs or scores in place of all others. Solutions of this model warm-start it."""
        if self._has_evidence:
            warnings.warn("with_unaries drops the model's evidence; call with_evidence after it", stacklevel=2)
        counts = self._native.label_counts()
        if is_sparse(unaries):
            builder = _rows_builder(unaries, self.maximizes)
        elif counts.sum() != counts.size * counts.max(initial=0):
            given = self._flatten("unaries", unaries)
            builder = _native.Builder(indices("unaries", counts), 0.0 - given if self.maximizes else given)
        elif counts.size and self._native.grid_shape():
            costs = self._shaped("unaries", numbers("unaries", unaries))
            mask = None if self._numbering.mask is None else self._numbering.mask.reshape(self.shape)
            builder = _native.Builder.grid(0.0 - costs if self.maximizes else costs, None, 0.0, [], mask, False)
        else:
            builder = _rows_builder(self._rows("unaries", numbers("unaries", unaries)), self.maximizes)
        return Model(builder.build_like(self._native))

    def with_evidence(self, evidence: Mapping[Any, Label | Iterable[Label]]) -> "Model":
        """A copy in which each variable of ``{variable: label}`` can take only that label, or one of a set of labels.

        Either may be a name, and a variable may be a tuple of a grid's coordinates.
        """
        if not isinstance(evidence, Mapping):
            raise TypeError("evidence must map variables to labels")
        numbered = []
        for given, labels in evidence.items():
            variable = variable_of(self, "evidence", given)
            numbered.append((variable, labels_of(self, "evidence", variable, given, labels)))
        return self._observed(self._native.with_evidence(numbered), bool(numbered))

    def with_likelihoods(self, likelihoods: Mapping[Any, ArrayLike | Mapping[Any, float]]) -> "Model":
        """A copy with soft evidence: ``{variable: weights}`` multiplies the probability of each label by its weight.

        The weights are one number for each label, in order or as ``{label: weight}``. Variables are as in evidence.
        """
        if not isinstance(likelihoods, Mapping):
            raise TypeError("likelihoods must map variables to a weight for each label")
        numbered = []
        for given, weights in likelihoods.items():
            variable, row = variable_of(self, "likelihoods", given), weights
            if isinstance(weights, Mapping):
                by_label = {label_of(self, "likelihoods", variable, given, own): weights[own] for own in weights}
                if sorted(by_label) != list(range(len(weights))):
                    raise ValueError(f"likelihoods: each label of variable {given!r} needs one weight")
                row = [by_label[label] for label in range(len(by_label))]
            numbered.append((variable, reals("likelihoods", row, 1).tolist()))
        return self._observed(self._native.with_likelihoods(numbered), bool(numbered))

    def _observed(self, native: _native.Model, is_new: bool) -> "Model":
        model = Model(native)
        model._has_evidence = self._has_evidence or is_new
        return model

    def with_factors(self, factors: Factors) -> "Model":
        """A copy with more factors, as `graph` takes them: scores, if it maximises. Warm starts carry over."""
        return self._changed(Model(_finish(_native.Builder.from_model(self._native), factors, None, self._numbering)))

    def scaled(self, factor: float) -> "Model":
        """A copy in which every cost is multiplied by a positive number. That is one over a temperature."""
        return self._changed(Model(self._native.scaled(float(reals("factor", factor, 0)))))

    def _changed(self, copy: "Model") -> "Model":
        copy._has_evidence = self._has_evidence
        return copy

    def _check_padding(self) -> None:
        counts = self._native.label_counts()
        padded = counts.size * int(counts.max(initial=0))
        if padded > max(_MOST_PADDED, 8 * int(counts.sum())):
            raise ValueError(f"marginals would be padded to {padded} entries; the command can write them as .MAR")

    def _shaped(self, name: str, array: NDArray[Any]) -> NDArray[Any]:
        """In the model's shape, with the label as one more axis."""
        width = self._native.largest_label_count()
        if array.shape not in ((*self.shape, width), (math.prod(self.shape), width)):
            raise ValueError(f"{name} must have shape {(*self.shape, width)}, not {array.shape}")
        return array.reshape(*self.shape, width)

    def _rows(self, name: str, array: NDArray[Any]) -> NDArray[Any]:
        """A row for each of the native half's variables."""
        shaped = self._shaped(name, array)
        return self._numbering.gather(shaped.reshape(math.prod(self.shape), shaped.shape[-1]))

    def _flatten(self, name: str, values: ArrayLike) -> Reals:
        array, counts = self._rows(name, reals(name, values)), self._native.label_counts()
        width = array.shape[-1]
        if counts.sum() == array.size:
            return array.ravel()
        return array[np.arange(width) < counts[:, None]]

    def _unflatten(self, values: Reals, padding: float = 0.0) -> Reals:
        counts = self._native.label_counts()
        width = int(counts.max(initial=0))
        if values.size != counts.size * width:
            self._check_padding()
            padded = np.full((counts.size, width), padding) if padding else np.zeros((counts.size, width))
            padded[np.arange(width) < counts[:, None]] = values
            values = padded
        return self._numbering.scatter(values.reshape(counts.size, width), padding).reshape(*self.shape, width)

    def __getstate__(self) -> bytes:
        return self._native.__getnewargs__()[0]

    def __setstate__(self, state: bytes) -> None:
        self._native = _native.Model(state)

    def __repr__(self) -> str:
        labels = self._native.largest_label_count()
        return f"Model(shape={self.shape}, labels={labels}, factors={self.factor_count})"


def native_model(model: Model) -> _native.Model:
    if not isinstance(model, Model):
        raise TypeError(f"model must be an mrflp.Model, not {type(model).__name__}")
    return model._native
