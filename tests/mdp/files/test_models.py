"""Choosing a reader, exporting, and the limits."""

import csv
import errno
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbwpg_torch import atomic
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.files.cells import escape_cell, trimmed, unescape_cell
from nbwpg_torch.mdp.files.models import is_model_file, read_mdp, write_mdp
from nbwpg_torch.mdp.limits import LIMITS
from nbwpg_torch.mdp.model import MDP

EXAMPLE = Path(__file__).parents[3] / "examples" / "inventory.csv"
ALTERED = ["=1+1", "+x", "-1", "@a", "'q", "01", "1e5", "1/2", "Mar 1", "TRUE", "#N/A", "\t=1"]
ALTERED += [" x", "x ", "=x '", "a\u00a0b", "a\nb,c,d,e,f", "a\rb"]
KEPT = ["[red]", "$x$", "<b>", "NA", "na", "12", "(1, 2)", "a,b", 'say "x"', "état", "state"]


def assert_round_trip(mdp, path):
    write_mdp(mdp, path)
    again = read_mdp(path)
    for field in ("states", "actions", "pair", "next_state", "probability", "reward", "start"):
        assert list(getattr(again, field)) == list(getattr(mdp, field)), field


@pytest.mark.parametrize("name", ["model.csv", "model.TSV", "model.txt"])
def test_awkward_names_and_numbers_read_back_unchanged(tmp_path, name):
    names, random = ALTERED + KEPT, np.random.default_rng(0)
    count = len(names)
    outcomes = [
        (state, count - 1 - state, random.integers(3), p, random.normal() * 10.0 ** (state - 9))
        for state in range(count)
        for p in random.dirichlet(np.ones(3))
    ]
    start = random.dirichlet(np.ones(count))
    assert_round_trip(
        MDP.from_outcomes(outcomes, start, names, [*names, "unused"]), tmp_path / name
    )


@pytest.mark.parametrize("states", [["x", "y"], ["x", "X"]])
@pytest.mark.parametrize("start", [0, 1])
def test_the_start_and_unreached_states_read_back(tmp_path, states, start):
    mdp = MDP.from_outcomes([(0, 0, 0, 1, 1.234), (1, 1, 0, 1, 1.234)], start, states)
    assert_round_trip(mdp, tmp_path / "model.tsv")
    assert read_mdp(tmp_path / "model.tsv", start="x").start.tolist() == [1, 0]


def test_exported_names_stay_text(tmp_path):
    names = ALTERED + KEPT
    outcomes = [(state, 0, state, 1, -1) for state in range(len(names))]
    write_mdp(MDP.from_outcomes(outcomes, states=names), tmp_path / "model.csv")
    with (tmp_path / "model.csv").open(encoding="utf-8-sig", newline="") as stream:
        cells = [row["state"] for row in csv.DictReader(stream)]
    assert all(cell.startswith("'") for cell in cells[: len(ALTERED)])
    assert cells[len(ALTERED) :] == KEPT


@given(st.text("'\"=-01a \n\u00a0\u0301", min_size=1, max_size=5) | st.text(min_size=1))
def test_escaping_is_undone_exactly(name):
    assert unescape_cell(trimmed(escape_cell(name))) == name


def test_an_ordinary_model_exports_as_a_plain_table(tmp_path):
    assert_round_trip(read_mdp(EXAMPLE), tmp_path / "model.csv")
    assert (tmp_path / "model.csv").read_text().splitlines()[:2] == [
        "state,action,next_state,probability,reward",
        "opening,soft launch,1 in stock,1.0,-4.0",
    ]


def failing(code):
    def fail(*arguments):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("links", [True, False])
def test_export_never_overwrites(tmp_path, monkeypatch, links):
    if not links:
        monkeypatch.setattr(Path, "hardlink_to", failing(errno.EPERM))
    path = tmp_path / "model.csv"
    write_mdp(read_mdp(EXAMPLE), path)
    with pytest.raises(InputError, match="already exists"):
        write_mdp(MDP.from_outcomes([(0, 0, 0, 1, 0)]), path)
    assert read_mdp(path).states[0] == "opening"
    assert list(tmp_path.iterdir()) == [path]


def test_of_two_writers_of_a_new_file_the_first_to_finish_keeps_it(tmp_path):
    path = tmp_path / "model.csv"
    with (
        pytest.raises(InputError, match="already exists"),
        atomic.creating(path, overwrite=False) as slower,
    ):
        slower.write(b"slower")
        atomic.write_bytes(path, b"faster", overwrite=False)
    assert path.read_bytes() == b"faster"
    assert list(tmp_path.iterdir()) == [path]


def test_a_full_disk_leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    with pytest.raises(InputError, match="No space left"):
        write_mdp(read_mdp(EXAMPLE), tmp_path / "model.csv")
    assert not list(tmp_path.iterdir())


def test_export_writes_only_tables(tmp_path):
    with pytest.raises(InputError, match=r"must end in \.csv"):
        write_mdp(read_mdp(EXAMPLE), tmp_path / "model.xlsx")


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.XLS", "CSV UTF-8"), ("a.npy", "savez"), ("a.pkl", "pickle"), ("a.Csv", "Cannot read")],
)
def test_unreadable_files_get_advice(tmp_path, name, message):
    assert is_model_file(name)
    with pytest.raises(InputError, match=message):
        read_mdp(tmp_path / name)


@pytest.mark.parametrize("name", ["queue", "Taxi-v4", "my.module:Env-v0"])
def test_other_environments_are_not_files(name):
    assert not is_model_file(name)


OF_OTHER_FILES = {"bytes of arrays", "bytes in a workbook", "cells"}
OF_OTHER_FILES |= {what for what in LIMITS if "planner" in what or "periods" in what}


@pytest.mark.parametrize("what", sorted(LIMITS.keys() - OF_OTHER_FILES))
def test_each_limit_applies_to_tables(monkeypatch, what):
    monkeypatch.setitem(LIMITS, what, 3)
    with pytest.raises(InputError, match=f"Too many {what}: .* the limit is 3"):
        read_mdp(EXAMPLE)


def test_huge_arrays_are_refused_from_their_headers(tmp_path):
    with zipfile.ZipFile(tmp_path / "model.npz", "w") as archive:
        for name, shape in (("P.npy", (2, 10**6, 10**6)), ("R.npy", (10**6,))):
            with archive.open(name, "w") as stream:
                header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(InputError, match="Too many bytes of arrays: 16,000,008,000,000"):
        read_mdp(tmp_path / "model.npz")
