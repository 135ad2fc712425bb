"""A table with a named column for each input of a policy, and any other columns beside them."""

from __future__ import annotations

from pathlib import Path

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.checks import shown
from nbwpg_torch.mdp.files.cells import folded, trimmed, unescape_cell
from nbwpg_torch.mdp.files.columns import Table
from nbwpg_torch.mdp.files.header import Schema, title_key
from nbwpg_torch.mdp.files.reader import read_columns

OTHER = "\0"  # begins the key of each column that is no input


class _EveryColumn(Schema):
    """Titles may differ only in their brackets, as observation[0] and observation[1] do."""

    def missing(self, header: list[str]) -> list[str]:
        return [name for name in self.needed if not self._at(name, header)]

    def places(self, header: list[str]) -> dict[str, int]:
        places = {}
        for name in self.needed:
            places[name], *again = self._at(name, header)
            if again:
                raise InputError(f"several columns are called {shown(name)}. Keep one.")
        rest = (k for k, title in enumerate(header) if trimmed(title) and k not in places.values())
        return places | {f"{OTHER}{k}": k for k in rest}

    def _at(self, name: str, header: list[str]) -> list[int]:
        titles = [unescape_cell(trimmed(title)) for title in header]
        exact = [k for k, title in enumerate(titles) if folded(title) == folded(name)]
        if exact or list(map(title_key, self.needed)).count(title_key(name)) > 1:
            return exact
        return [k for k, title in enumerate(titles) if title_key(title) == title_key(name)]


def read_observations(path: Path, inputs: list[str], are_names: bool) -> Table:
    """The `inputs` hold numbers, unless they `are_names`. Call it within `reading`."""
    names = tuple(inputs)
    return read_columns(path, _EveryColumn(names) if are_names else _EveryColumn((), names))
