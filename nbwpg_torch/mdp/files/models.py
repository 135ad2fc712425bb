"""Reading a user's model file, and exporting any MDP as a table."""

from __future__ import annotations

import codecs
import csv
import os
from pathlib import Path

from nbwpg_torch import atomic
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.arrays import Layout
from nbwpg_torch.mdp.files.export import table_rows
from nbwpg_torch.mdp.files.matlab import read_mat
from nbwpg_torch.mdp.files.npz import SAVE, read_npz
from nbwpg_torch.mdp.files.reader import reading, table_bytes
from nbwpg_torch.mdp.files.table import read_table
from nbwpg_torch.mdp.files.workbooks.sheets import WORKBOOKS
from nbwpg_torch.mdp.files.workbooks.workbook import read_workbook
from nbwpg_torch.mdp.model import MDP

_TABLES = (".csv", ".tsv", ".txt")
_ARRAYS = {".npz": read_npz, ".mat": read_mat}
_READ = (*_TABLES, *WORKBOOKS, *_ARRAYS)
_ADVICE = {
    (".xlsb", ".xls", ".numbers"): "Save it as .xlsx, or the sheet as CSV UTF-8.",
    (".npy", ".h5", ".hdf5"): SAVE,
    (".pkl", ".pickle", ".joblib"): f"Loading a pickle can run code. {SAVE}",
    (".json", ".yaml", ".yml", ".parquet", ".feather"): "Convert it to CSV, one row an outcome.",
    (".gz", ".bz2", ".xz", ".zip"): "Unpack it first.",
}


def is_model_file(name: str) -> bool:
    """Whether the suffix suggests a model file, even of a kind that `read_mdp` only advises on."""
    return name.lower().endswith(sum(_ADVICE, _READ))


def read_mdp(
    path: str | os.PathLike[str],
    *,
    start: str | None = None,
    layout: Layout | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> MDP:
    """Read a table (.csv, .tsv, .txt), a workbook (.xlsx, .xlsm, .ods) or arrays (.npz, .mat).

    `start` names the first state. `layout` gives the order of the arrays' axes, `encoding` the
    table's code page and `sheet` the workbook's sheet; each is needed only when the file does not
    show it.
    """
    path = Path(path)
    with reading(path):
        return _read(path, None if start is None else str(start), layout, encoding, sheet)


def _read(
    path: Path, start: str | None, layout: Layout | None, encoding: str | None, sheet: str | None
) -> MDP:
    name = path.name.lower()
    if not name.endswith(_READ):
        advice = next((text for suffixes, text in _ADVICE.items() if name.endswith(suffixes)), "")
        raise InputError(f"A model file must end in one of {', '.join(_READ)}. {advice}".strip())
    if name.endswith(WORKBOOKS):
        return read_workbook(path, start, sheet)
    if sheet is not None:
        raise InputError("--sheet is for workbooks, and this file has no sheets. Leave it out.")
    if read_arrays := _ARRAYS.get(name[-4:]):
        mdp = read_arrays(path, layout)
        return mdp if start is None else mdp.starting_at(start)
    return read_table(table_bytes(path), start, encoding)


def write_mdp(mdp: MDP, path: str | os.PathLike[str]) -> None:
    """Export a table to a new file, which appears whole or not at all."""
    path = Path(path)
    if path.suffix.lower() not in _TABLES:
        raise InputError(f"Cannot write {path}: the name must end in .csv, .tsv or .txt.")
    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    # Excel needs a byte-order mark to see UTF-8; plain ASCII is friendlier without one.
    encoding = "utf-8" if "".join(mdp.states + mdp.actions).isascii() else "utf-8-sig"
    with atomic.creating(path, overwrite=False) as stream:
        text = codecs.getwriter(encoding)(stream)
        csv.writer(text, delimiter=separator).writerows(table_rows(mdp))
