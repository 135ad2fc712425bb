"""MDPs from .npz files. Sizes are checked from the headers first, and nothing is unpickled."""

from __future__ import annotations

import lzma
import math
import tokenize
import zipfile
import zlib
from pathlib import Path

from numpy.lib import format as npy

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.arrays import Layout, from_arrays, settle_layout
from nbwpg_torch.mdp.checks import listed, shown
from nbwpg_torch.mdp.limits import check_limit
from nbwpg_torch.mdp.model import MDP

SAVE = "Save the arrays with numpy.savez('model.npz', P=P, R=R)."
# What zipfile, its decompressors and NumPy's header parser raise on damaged bytes.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError),
    *(ValueError, TypeError, SyntaxError, tokenize.TokenError),
)


def read_npz(path: Path, layout: Layout | None) -> MDP:
    """Read `R` with `P` (in any order of axes) or `Q` (in QuantEcon's)."""
    check_limit("bytes of arrays", path.stat().st_size)
    try:
        with zipfile.ZipFile(path) as archive:
            members = _members(archive)
            shapes, sizes = zip(*(_header(archive, member) for member in members), strict=True)
            check_limit("bytes of arrays", sum(sizes), "Use a table, which lists no zeros.")
            if members[0].upper().startswith("Q"):
                layout = layout or "sas"
            layout, _, _ = settle_layout(shapes[0], layout)
            arrays = []
            for member in members:
                with archive.open(member) as stream:
                    arrays.append(npy.read_array(stream, allow_pickle=False))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"This is not a whole .npz file ({error}). {SAVE}") from None
    return from_arrays(*arrays, layout=layout)


def _members(archive: zipfile.ZipFile) -> list[str]:
    """The names in the archive of the transitions and of the rewards."""
    names = archive.namelist()
    transitions = [name for name in names if name.upper() in ("P.NPY", "Q.NPY")]
    rewards = [name for name in names if name.upper() == "R.NPY"]
    if len(transitions) != 1 or len(rewards) != 1:
        found = listed([shown(name.removesuffix(".npy")) for name in names]) or "nothing"
        raise InputError(f"It needs the key R and one of P and Q, but holds {found}. {SAVE}")
    return transitions + rewards


def _header(archive: zipfile.ZipFile, member: str) -> tuple[tuple[int, ...], int]:
    """An array's shape and unpacked size, without reading its data."""
    with archive.open(member) as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise InputError(
            f"{member[0]} holds pickled objects, which can run code and are never loaded. "
            "Save plain numeric arrays, or pass sparse matrices to from_arrays in Python."
        )
    if min(shape, default=1) < 1:
        raise InputError(f"{member[0]} is empty: its shape is {shape}.")
    return shape, math.prod(shape) * dtype.itemsize
