"""Turns whatever the caller passed into what the native half takes, or says which argument is wrong."""

import operator
import sys
from typing import Any, SupportsIndex, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _native

Reals: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Indices: TypeAlias = NDArray[np.uintp]


def _numbers(name: str, values: object, ndim: int | None) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError as cause:
        raise ValueError(f"{name} is no regular array: {cause}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if (
        type(values) is not np.ndarray and "numpy.ma" in sys.modules and np.ma.is_masked(values)
    ):  # Importing it is slow.
        raise ValueError(f"{name} has masked entries; fill them, with inf to forbid")
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimensions, but has shape {array.shape}")
    return _widened(array) if array.dtype.char == "f" and _native.flushes_to_zero() else array


def _widened(array: NDArray[np.float32]) -> Reals:
    """Under flush-to-zero, which another library may have set, a plain conversion loses subnormal values."""
    bits = array.astype(np.float32).view(np.uint32)
    subnormal = np.where(bits >> 31, -(2.0**-149), 2.0**-149) * (bits & 0x7FFFFF)
    return np.where(bits & 0x7F800000, array.astype(np.float64), subnormal)


def _laid_out(array: NDArray[Any], kind: type[np.generic]) -> NDArray[Any]:
    """Contiguous and aligned, with a copy only if need be. It is called for each factor, and `np.require` is slow."""
    array = array.astype(kind, order="C", copy=False, subok=False)
    return array if array.flags.aligned else array.copy()


def reals(name: str, values: object, ndim: int | None = None) -> Reals:
    return _laid_out(_numbers(name, values, ndim), np.float64)


def numbers(name: str, values: object, ndim: int | None = None) -> NDArray[Any]:
    """As int32 or float32 if that loses nothing, which saves time and memory on images; otherwise as `reals`."""
    array = _numbers(name, values, ndim)
    if array.dtype.char in "ifd":
        return _laid_out(array, array.dtype.type)
    kind = next((kind for kind in (np.int32, np.float32) if np.can_cast(array.dtype, kind)), np.float64)
    return _laid_out(array, kind)


def is_sparse(values: object) -> bool:
    """Whether it is one of SciPy's sparse arrays or matrices, without importing SciPy."""
    return hasattr(values, "tocsr") and hasattr(values, "nnz")


def indices(name: str, values: object, ndim: int | None = None) -> Indices:
    array = _numbers(name, values, ndim)
    is_flat_list = isinstance(values, list) and array.ndim == 1 and array.dtype.kind == "i"
    fits = min(values) >= 0 and max(values) < 2**53 if is_flat_list else ((array >= 0) & (array < 2.0**53)).all()  # type: ignore[call-overload]
    if not fits or (array.dtype.kind == "f" and np.any(array % 1)):
        raise ValueError(f"{name} must hold whole numbers that are not negative")
    return _laid_out(array, np.uintp)


def integers(name: str, values: object) -> Integers:
    array = _numbers(name, values, None)
    if not np.all(abs(array.astype(float)) < 2.0**53) or (array.dtype.kind == "f" and np.any(array % 1)):
        raise ValueError(f"{name} must hold whole numbers")
    return array.astype(np.int64)


def amount(name: str, value: float) -> float:
    number = value if type(value) is float else float(reals(name, value, 0))
    if not number >= 0:
        raise ValueError(f"{name} must be 0 or more, not {value}")
    return number


def count(name: str, value: SupportsIndex) -> int:
    if type(value) is not int and not isinstance(value, SupportsIndex):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if operator.index(value) < 0:
        raise ValueError(f"{name} must be 0 or more, not {value}")
    return min(operator.index(value), 2**63)
