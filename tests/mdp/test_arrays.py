"""The arrays of pymdptoolbox and QuantEcon, in Python and in .npz files."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.arrays import from_arrays
from nbwpg_torch.mdp.exact.solver import solve
from nbwpg_torch.mdp.files.models import read_mdp, write_mdp

P = np.array([[[0.5, 0.5, 0], [0, 0.25, 0.75], [1, 0, 0]], [[0, 0, 1], [1, 0, 0], [0, 1, 0]]])
R = np.array([[1.0, 2], [3, 4], [5, 6]])
SAS = P.transpose(1, 0, 2)
SSA = P.transpose(1, 2, 0)
SPARSE = [sparse.csr_matrix(P[0]), sparse.coo_array(P[1])]
BY_OUTCOME = np.arange(18.0).reshape(P.shape)
AVERAGED = (P * BY_OUTCOME).sum(axis=2).T


@pytest.fixture
def saved(tmp_path):
    def save(**arrays):
        np.savez_compressed(tmp_path / "model.npz", **arrays)
        return tmp_path / "model.npz"

    return save


@pytest.mark.parametrize(
    ("transitions", "rewards", "expected"),
    [
        (P, R, R),
        (P, R.T, R),
        (P, R[:, 0], R[:, [0, 0]]),
        (P, BY_OUTCOME, AVERAGED),
        (SAS, R, R),
        (SAS, BY_OUTCOME.transpose(1, 0, 2), AVERAGED),
        (SSA, R, R),
        (SSA, R[:, 0], R[:, [0, 0]]),
        (SSA, BY_OUTCOME.transpose(1, 2, 0), AVERAGED),
        (P.tolist(), R.tolist(), R),
        (SPARSE, R, R),
        (np.array(SPARSE, dtype=object), sparse.csr_array(R), R),
        (SPARSE, [sparse.csr_array(r) for r in BY_OUTCOME], AVERAGED),
    ],
)
def test_every_form_gives_the_same_model(transitions, rewards, expected):
    mdp = from_arrays(transitions, rewards)
    assert mdp.transitions.toarray().tolist() == SAS.reshape(6, 3).tolist()
    assert mdp.expected_reward.tolist() == expected.tolist()
    assert mdp.start.tolist() == [1, 0, 0]


def test_as_many_actions_as_states_needs_a_layout(saved):
    p = np.array([[[0.5, 0.5], [0.8, 0.2]], [[0, 1], [0.1, 0.9]]])
    for layout, array in (("ass", p), ("sas", p.swapaxes(0, 1)), ("ssa", p.transpose(1, 2, 0))):
        path = saved(P=array, R=[[5, 10], [-1, 2]])
        with pytest.raises(InputError, match=r"--layout ass .* --layout sas .* --layout ssa"):
            read_mdp(path)
        solution = solve(read_mdp(path, layout=layout))
        assert (solution.gain, solution.bias) == pytest.approx((35 / 9, 3.395062))
        assert solution.policy == {"0": "1", "1": "0"}


@pytest.mark.parametrize("arbitrary", [[0.5, 0.5], [0, 0], [np.nan, -3]])
def test_minus_infinity_withholds_an_action(saved, tmp_path, arbitrary):
    mdp = read_mdp(saved(Q=[[[0.5, 0.5], [0, 1]], [[0, 1], arbitrary]], R=[[5, 10], [-1, -np.inf]]))
    write_mdp(mdp, tmp_path / "again.csv")
    for model in (mdp, read_mdp(tmp_path / "again.csv")):
        assert model.available.tolist() == [[True, True], [True, False]]
        assert (solve(model).gain, solve(model).bias) == pytest.approx((-1, 12))


@pytest.mark.parametrize("form", [np.asarray, lambda array: list(map(sparse.csr_array, array))])
def test_a_whole_row_of_minus_infinity_withholds_an_action(form):
    rewards = BY_OUTCOME.copy()
    rewards[1, 2] = rewards[0, 0, 2] = -np.inf  # the second is an outcome that cannot happen
    assert from_arrays(form(P), form(rewards)).available.ravel().tolist() == [1, 1, 1, 1, 1, 0]


def test_an_absorbing_grid_has_minus_the_shortest_path_as_its_bias(saved):
    p, r = np.zeros((4, 9, 9)), np.append(-np.ones(8), 0)
    for action, move in enumerate([(0, 1), (1, 0), (0, -1), (-1, 0)]):
        for state in range(8):
            row, column = np.clip(np.add(divmod(state, 3), move), 0, 2)
            p[action, state, 3 * row + column] = 1
    p[:, 8, 8] = 1
    path = saved(P=p, R=r)
    assert solve(read_mdp(path)).bias == pytest.approx(-4)
    assert solve(read_mdp(path, start="5")).bias == pytest.approx(-1)


def test_float32_thirds_are_accepted(saved):
    mdp = read_mdp(saved(P=np.full((1, 3, 3), 1 / 3, np.float32), R=np.ones(3)))
    assert mdp.probability == pytest.approx([1 / 3] * 9, abs=1e-15)


def test_sparse_input_stays_sparse():
    states = 20_000  # 3.2 GB for each dense matrix
    stay = sparse.eye_array(states, format="csr")
    tracemalloc.start()
    mdp = from_arrays([stay, stay[::-1]], [stay, 2 * stay[::-1]])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert mdp.next_state[:2].tolist() == [0, states - 1]
    assert mdp.reward[:2].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("transitions", "rewards", "options", "message"),
    [
        (P, [0, -np.inf, 0], {"states": ["x", "y", "z"]}, "State 'y' has no action"),
        (SPARSE, [-np.inf] * 3, {}, "State '0' has no action"),
        (P * [[[1]], [[0]]], R, {"actions": ["u", "v"]}, "action 'v'.* sum to 0,.*-inf"),
        (P * np.nan, R, {}, "not a number"),
        (P, R * np.inf, {}, "not finite"),
        (P, R[:2], {}, r"shape \(2, 2\).* need \(3, 2\)"),
        (P, np.ma.masked_equal(R, 4), {}, "masked"),
        (P[0], R, {}, r"shape \(3, 3\)"),
        (P, R, {"layout": "sas"}, r"not \(S,A,S\)"),
        (P, R, {"layout": "ssa"}, r"not \(S,S,A\)"),
        (P, R, {"layout": "aas"}, "not 'aas'"),
        (P, R, {"states": ["x"]}, "3 states, but 1 names"),
        (P + 0j, R, {}, "real numbers"),
        ([[[1]], [[0.5, 0.5]]], R, {}, "equal length"),
        ([SPARSE[0], sparse.eye_array(2)], R, {}, "one shape"),
        (SPARSE[0], R, {}, "one per action"),
    ],
)
def test_faults_are_named(transitions, rewards, options, message):
    with pytest.raises(InputError, match=message):
        from_arrays(transitions, rewards, **options)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"T": P, "R": R}, "holds 'T', 'R'"),
        ({"P": P, "Q": SAS, "R": R}, "one of P and Q"),
        ({"Q": P, "R": R}, r"not \(S,A,S\)"),
        ({"P": np.array(SPARSE, dtype=object), "R": R}, "pickled"),
    ],
)
def test_faulty_files_are_named(saved, arrays, message):
    with pytest.raises(InputError, match=message):
        read_mdp(saved(**arrays))


def test_a_truncated_file_is_refused(saved):
    path = saved(P=P, R=R)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match=r"not a whole \.npz"):
        read_mdp(path)
