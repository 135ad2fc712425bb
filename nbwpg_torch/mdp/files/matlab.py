"""MDPs from MATLAB's .mat files, as MDPtoolbox keeps them. Nothing in a file is ever run."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy  # its `io` loads only when it is used
from scipy import sparse

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.arrays import Layout, from_arrays
from nbwpg_torch.mdp.checks import MOST_ROUNDING, listed, real_array, shown
from nbwpg_torch.mdp.limits import check_limit
from nbwpg_torch.mdp.model import MDP

_SAVE = "In MATLAB or Octave, run save('model.mat', 'P', 'R', '-v7')."
_HEADER = 128  # bytes, of which the last four give the version and the byte order
_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}  # of the formats -v6 and -v7
_COMPRESSED = 15  # the tag of a variable that is packed with zlib


def read_mat(path: Path, layout: Layout | None) -> MDP:
    """Read `P` and `R`, each an array or a cell array with one matrix for each action."""
    variables = _load(path)
    p, r = (_matrices(variables[name], name) for name in _chosen(variables))
    if not isinstance(p, list) and p.ndim == 2:  # MATLAB drops a last axis of length 1
        p = [sparse.csr_array(p)]
    if not isinstance(r, list):
        r = r.toarray() if sparse.issparse(r) and 1 in r.shape else r
        if r.ndim == 2 and 1 in r.shape and _states(p) > 1:  # MATLAB has no 1-D arrays
            r = r.ravel()
        elif isinstance(p, list) and len(p) == 1 and r.shape == p[0].shape:
            r = [sparse.csr_array(r)]
    if isinstance(p, list):
        layout = "ssa"  # a cell array needs no layout, so this describes only R
    elif layout is None and _only_second_axis_sums_to_one(p):
        layout = "ssa"
    return from_arrays(p, r, layout=layout)


def _load(path: Path) -> dict[str, Any]:
    """The file's variables, or the fields of the one struct that holds the model."""
    with path.open("rb") as stream:
        header = stream.read(_HEADER)
        if header.startswith((b"MATLAB 7.3", b"\x89HDF")):
            raise InputError(f"This is a -v7.3 (HDF5) file, which is not read. {_SAVE}")
        if header[-4:] not in _BYTE_ORDERS:
            raise InputError(f"This is not a .mat file of the format -v6 or -v7. {_SAVE}")
        try:
            _check_size(stream, _BYTE_ORDERS[header[-4:]])
            variables = {
                k: v for k, v in scipy.io.loadmat(stream).items() if not k.startswith("__")
            }
        except InputError:
            raise
        except Exception as error:  # SciPy has no one exception for damaged bytes
            raise InputError(f"This is not a whole .mat file ({error}). {_SAVE}") from None
    structs = [
        {name: value[name].item() for name in value.dtype.names}
        for value in variables.values()
        if isinstance(value, np.ndarray) and value.size == 1 and "R" in (value.dtype.names or ())
    ]
    return structs[0] if len(structs) == 1 and "R" not in variables else variables


def _check_size(stream: BinaryIO, order: str) -> None:
    """The format does not record unpacked sizes, so count them, a little at a time."""
    total = 0
    while tag := stream.read(8):
        kind, size = struct.unpack(order + "II", tag)
        unpack = zlib.decompressobj().decompress if kind == _COMPRESSED else bytes
        while size:
            if not (piece := stream.read(min(size, 2**14))):
                raise EOFError("it ends early")
            size -= len(piece)
            total += len(unpack(piece))
            check_limit("bytes of arrays", total, "Save only P and R, as sparse matrices.")


def _chosen(names: Iterable[str]) -> tuple[str, str]:
    """The transitions' name and the rewards'. A saved workspace may hold a `p` beside `P`."""
    p, r = (next((n for n in wanted if n in names), None) for wanted in ("PTp", "Rr"))
    if p is None or r is None:
        found = listed([shown(name) for name in names]) or "nothing"
        raise InputError(f"It needs the variables P (or T) and R, but holds {found}. {_SAVE}")
    return p, r


def _matrices(value: Any, name: str) -> Any:
    """A numeric array, or a list of sparse matrices for a cell array."""
    if sparse.issparse(value):
        try:
            if value.format == "coo":  # as SciPy before 1.17 loads it
                value = sparse.csc_array(sparse.coo_array((value.data, value.coords), value.shape))
            value.check_format(full_check=True)  # SciPy trusts the indices that it loads
        except ValueError as error:
            raise InputError(f"{name} is a damaged sparse matrix ({error}). {_SAVE}") from None
        return value
    if value.dtype != object:
        return real_array(value, f"values of {name}")
    cells = [_matrices(cell, name) for cell in value.ravel()]
    flat = value.size == max(value.shape)
    if not cells or not flat or any(isinstance(c, list) or c.ndim != 2 for c in cells):
        raise InputError(f"The cell array {name} must be one row of (S,S) matrices, one an action.")
    return [sparse.csr_array(cell) for cell in cells]


def _states(p: Any) -> int:
    """S, which two of the three axes share."""
    return p[0].shape[0] if isinstance(p, list) else sorted(p.shape)[1]


def _only_second_axis_sums_to_one(p: Any) -> bool:
    """Whether (S,S,A) is the one order in which these are probabilities, even if S equals A."""
    second, last = (np.abs(p.sum(axis) - 1) <= MOST_ROUNDING for axis in (1, -1))
    return p.shape[0] == p.shape[1] and bool(second.all() and not last.all())
