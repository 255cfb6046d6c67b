"""Models in files."""

import re
import warnings
from collections.abc import Mapping

from . import _native
from ._arrays import count
from ._model import Model, Path, native_model


def read(
    path: Path,
    evidence: Path | None = None,
    *,
    format: str | None = None,
    table_order: str | None = None,
    group: str | None = None,
    max_variables: int | None = None,
    max_arity: int | None = None,
    max_entries: int | None = None,
    max_bytes: int | None = None,
) -> Model:
    """Reads a model, with any evidence.

    Its suffix is .uai, .LG, .wcsp, .cfn, .wcnf, .cnf, .qubo, .qpbo, .dd, .fg, .h5 or .mrf, or for a Bayesian network
    .bif, .xmlbif, .net or .xdsl.

    Either file may be plain, .gz, .bz2, .xz or .zip. ``format`` overrides the suffix, and "maxcut" reads a list of
    edges. ``table_order`` (standard, pgmpy or agrum) overrides the order that a UAI file shows. ``group`` chooses
    among the models of an HDF5 file. The ``max_`` arguments replace the default limits on the file. Notes on how it
    was read come as warnings.
    """
    if isinstance(evidence, Mapping):
        raise TypeError("evidence must be the path of a file; pass a mapping to the model's with_evidence")
    limits = {
        "max_variables": max_variables,
        "max_arity": max_arity,
        "max_entries": max_entries,
        "max_bytes": max_bytes,
    }
    native, notes = _native.read(
        path,
        evidence,
        format,
        [None if limit is None else count(name, limit) for name, limit in limits.items()],
        table_order,
        group,
    )
    for note in notes:
        warnings.warn(re.sub(r"--table-order (\w+)", r'table_order="\1"', note), stacklevel=2)
    model = Model(native)
    model._has_evidence = evidence is not None
    return model


def write(path: Path, model: Model) -> None:
    """Writes a .uai, .LG, .cfn or .mrf file, optionally .gz, .bz2 or .xz. Only .mrf keeps everything."""
    if warning := native_model(model).write(path):
        warnings.warn(warning, stacklevel=2)
