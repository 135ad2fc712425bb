"""MDPtoolbox's arrays in .mat files."""

from pathlib import Path

import numpy as np
import pytest
from scipy import io, sparse

from nbwpg_torch import InputError, read_mdp
from nbwpg_torch.mdp.limits import LIMITS

P = np.array([[[0.5, 0.5, 0], [0, 0.25, 0.75], [1, 0, 0]], [[0, 0, 1], [1, 0, 0], [0, 1, 0]]])
R = np.array([[1.0, 2], [3, 4], [5, 6]])
BY_OUTCOME = np.arange(18.0).reshape(P.shape)
AVERAGED = (P * BY_OUTCOME).sum(axis=2).T


def cells(matrices, form=sparse.csc_array):
    row = np.empty((1, len(matrices)), object)
    for index, matrix in enumerate(matrices):
        row[0, index] = form(matrix)
    return row


def read(layout=None, **variables):
    io.savemat("model.mat", variables, do_compression=True)
    return read_mdp("model.mat", layout=layout)


def by_action(mdp):
    states, actions = mdp.shape
    return mdp.transitions.toarray().reshape(states, actions, states).swapaxes(0, 1).tolist()


@pytest.mark.parametrize("p", [np.dstack(P), cells(P), cells(P, np.array).T])
@pytest.mark.parametrize(
    ("r", "expected"),
    [
        (R, R),
        (R.astype(np.uint8), R),
        (sparse.csc_array(R), R),
        (R[:, :1], R[:, [0, 0]]),
        (np.dstack(BY_OUTCOME), AVERAGED),
        (cells(BY_OUTCOME), AVERAGED),
    ],
)
def test_every_form_gives_the_same_model(p, r, expected):
    mdp = read(P=p, R=r)
    assert (by_action(mdp), mdp.expected_reward.tolist()) == (P.tolist(), expected.tolist())


def test_the_model_is_found_in_a_workspace_or_a_struct():
    assert by_action(read(p=0.1, r=4, Q=R, P=np.dstack(P), R=R, name="forest")) == P.tolist()
    assert by_action(read(mdp={"T": cells(P), "R": R}, discount=0.9)) == P.tolist()


@pytest.mark.parametrize("r", [AVERAGED[:, :1], BY_OUTCOME[0]])
def test_one_action_has_no_third_axis(r):
    assert read(P=P[0], R=r).expected_reward.tolist() == AVERAGED[:, :1].tolist()


def test_as_many_actions_as_states_is_settled_by_the_sums_or_refused():
    p, r = np.array([[[0.5, 0.5], [0.8, 0.2]], [[0, 1], [0.1, 0.9]]]), R[:2]
    assert by_action(read(P=np.dstack(p), R=r)) == by_action(read(P=cells(p), R=r)) == p.tolist()
    with pytest.raises(InputError, match="--layout ass"):
        read(P=p, R=r)
    assert by_action(read("ass", P=p, R=r)) == p.tolist()


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"P": np.dstack(P), "C": R}, "holds 'P', 'C'"),
        ({"P": "text", "R": R}, "must be real numbers"),
        ({"P": cells([P[0], P[1, :2]]), "R": R}, "one shape"),
        ({"P": cells([*P, *P]).reshape(2, 2), "R": R}, "one row of"),
        ({"P": np.dstack(P).swapaxes(0, 1), "R": R}, "sum to 1.5"),
    ],
)
def test_faults_are_named(variables, message):
    with pytest.raises(InputError, match=message):
        read(**variables)


def test_other_formats_and_damage_are_refused_with_the_fix():
    read(P=np.dstack(P), R=R)
    path = Path("model.mat")
    for data in (b"MATLAB 7.3 MAT-file", b"# Created by Octave", b"", path.read_bytes()[:-9]):
        path.write_bytes(data)
        with pytest.raises(InputError, match=r"save\('model.mat', 'P', 'R', '-v7'\)"):
            read_mdp(path)


def test_the_limit_is_on_the_unpacked_size(monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes of arrays", 10_000)
    read(P=cells(P), R=R)
    with pytest.raises(InputError, match="Too many bytes of arrays"):
        read(P=cells([np.eye(99)], np.array), R=np.ones(99))
    assert Path("model.mat").stat().st_size < 10_000
