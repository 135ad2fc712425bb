"""Matrices, however they are laid out, give the model that their numbers define."""

import re

import numpy as np
import pytest

from nbwpg_torch import InputError, solve
from nbwpg_torch.mdp.files.table import read_table

P = [[[0.5, 0.5, 0], [0, 0.25, 0.75], [0, 0, 1]], [[1, 0, 0], [1, 0, 0], [0.5, 0.5, 0]]]
R = [[8, 1], [4, 0], [-2, -6]]

WIDE = """state,action,lush,thin,bare,reward
lush,graze,0.5,0.5,0,8
lush,sow,1,0,0,1
thin,graze,0,0.25,0.75,4
thin,sow,1,0,0,0
bare,graze,0,0,1,-2
bare,sow,0.5,0.5,0,-6
"""
GROUPED = """,graze,,,,sow,,,
state,lush,thin,bare,reward,lush,thin,bare,reward
lush,0.5,0.5,0,8,1,0,0,1
thin,0,0.25,0.75,4,1,0,0,0
bare,0,0,1,-2,0.5,0.5,0,-6
"""
APART = """Pasture
graze,,,,,sow,,,,,Rewards
,lush,thin,bare,,,lush,thin,bare,,,graze,sow
lush,0.5,0.5,0,,lush,1,0,0,,lush,8,1
thin,0,0.25,0.75,,thin,1,0,0,,thin,4,0
bare,0,0,1,,bare,0.5,0.5,0,,bare,-2,-6
"""
MOVES = """Cost model of the pasture

Transition matrix for action graze
from\\to,lush,thin,bare
lush,0.5,0.5,0
thin,0,0.25,0.75
bare,0,0,1

Action: sow
from\\to,bare,thin,lush
bare,0,0.5,0.5
lush,0,0,1
thin,0,0,1
"""
PAY = "\nRewards (€)\nstate,graze,sow\nlush,8,1\nthin,4,0\nbare,-2,-6\n"
STACKED = MOVES + PAY
CORNERS = """graze,lush,thin,bare,reward
lush,0.5,0.5,0,8
thin,0,0.25,0.75,4
bare,0,0,1,-2
sow,lush,thin,bare,reward
lush,1,0,0,1
thin,1,0,0,0
bare,0.5,0.5,0,-6
"""


def read(text):
    return read_table(text.encode())


def titled(move, pay):
    """GROUPED under one row of titles."""
    titles = ["state"]
    for action in ("graze", "sow"):
        titles += [move.format(action, state) for state in ("lush", "thin", "bare")]
        titles.append(pay.format(action))
    return ",".join(titles) + "\n" + GROUPED.split("\n", 2)[2]


def by_outcome(action, pay):
    rows = (
        f"{state},{r},{r},{r}\n" for state, r in zip(("lush", "thin", "bare"), pay, strict=True)
    )
    return f"\nRewards for {action}\n,lush,thin,bare\n" + "".join(rows)


LAYOUTS = {
    "wide": WIDE,
    "wide, with blanks": re.sub(r"(?<=,)0(?=,)", "", WIDE),
    "wide, reversed": "\n".join(",".join(row.split(",")[::-1]) for row in WIDE.splitlines()),
    "wide, with words": WIDE.replace("lush,thin,bare", "to lush,P(thin),p_bare"),
    "wide, with a total": WIDE.replace("\n", ",1\n").replace("reward,1", "reward,Total"),
    "wide, with captions": "Cost model\n,,Next state\n" + WIDE + "\nSource: a guess\n",
    "wide, with gaps": WIDE.replace("\nthin", "\n\n# poor, for now\nthin", 1),
    "grouped": GROUPED,
    "one row of titles": titled("{}: {}", "{} reward"),
    "conditional titles": titled("P({1} | {0})", "Reward({})"),
    "apart": APART,
    "stacked": STACKED,
    "rewards first": PAY + "\n" + MOVES,
    "listed rewards": MOVES + "\n" + re.sub(r"(?m)^(\w+,\w+,).*,", r"\1", WIDE),
    "reward matrices": MOVES + by_outcome("graze", (8, 4, -2)) + by_outcome("sow", (1, 0, -6)),
    "corners": CORNERS,
}
NAMES = [
    ("lush", "thin", "bare", "graze", "sow"),
    ("0", "1", "2", "graze", "sow"),
    ("1", "2", "3+", "order 1", "order 2"),
    ("S", "I", "R", "do nothing", "next day"),
    ("A", "B", "start", "0", "1"),
    ("0-10", "over 10", "très bas", "Go left", "buy 2"),
]


def renamed(text, names):
    new = dict(zip(NAMES[0], names, strict=True))
    return re.sub("|".join(new), lambda match: new[match[0]], text)


def assert_is_the_model(mdp, names=NAMES[0]):
    assert (mdp.states[0], mdp.shape) == (names[0], (3, 2))
    states = [mdp.states.index(name) for name in names[:3]]
    actions = [mdp.actions.index(name) for name in names[3:]]
    p = mdp.transitions.toarray().reshape(3, 2, 3)[np.ix_(states, actions, states)]
    assert p.swapaxes(0, 1).tolist() == P
    assert mdp.expected_reward[np.ix_(states, actions)].tolist() == R


@pytest.mark.parametrize("names", NAMES, ids=" ".join)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_model(layout, names):
    assert_is_the_model(read(renamed(LAYOUTS[layout], names)), names)


@pytest.mark.parametrize("text", [WIDE, APART, STACKED])
def test_matrices_are_saved_in_the_same_ways_as_tables(text):
    german = text.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    assert_is_the_model(read_table(german.encode("cp1252")))
    assert_is_the_model(read_table(text.replace(",", "\t").replace("0.25", "25%").encode("utf-16")))


@pytest.mark.parametrize("row", [",,,", "-,-,-,-", "0,0,0,", "1,0,0,-inf"])
def test_an_empty_row_or_minus_infinity_withholds_an_action(row):
    mdp = read(CORNERS.replace("0.5,0.5,0,8", row))
    assert (mdp.states[0], mdp.available.sum()) == ("lush", 5)
    assert not mdp.available[0, mdp.actions.index("graze")]


def test_a_first_state_that_is_never_entered_needs_no_column():
    mdp = read(WIDE.replace("reward\n", "reward\nbought,sow,1,0,0,-3\n"))
    assert mdp.states == ("bought", "lush", "thin", "bare")


RATES = "state,action,up,down,cost_rate\nup,work,0,1,0\ndown,mend,3,0,8\ndown,wait,1,0,6\n"
GENERATOR = "state,action,up,down,cost\nup,work,-1,1,0\ndown,mend,3,-3,4\n"


@pytest.mark.parametrize(
    ("text", "cost"),
    [(RATES, 8 / 4), (GENERATOR, 4 / (1 + 1 / 3)), ("Rates\n" + re.sub(r"-\d", "", GENERATOR), 3)],
)
def test_matrices_of_rates_say_so(text, cost, capsys):
    assert solve(read(text)).gain == pytest.approx(-cost)
    assert "as rates" in capsys.readouterr().err


REFUSED = [
    (WIDE.replace("0.25", "0.15"), r"Line 4: State 'thin', action 'graze'.* sum to 0\.9"),
    (WIDE.replace("0.25", "n/a"), "Line 4: 'n/a', under 'thin', is not a number"),
    (WIDE.replace("thin,sow", "Thin.,sow"), r"Line 5: state 'Thin\.' .* 'thin' on line 1"),
    (WIDE.replace("thin,sow", "tihn,sow"), "Line 5: state 'tihn' has no column"),
    (WIDE.replace("lush,graze", "lsuh,graze"), "Line 2: state 'lsuh' has no column"),
    (WIDE.replace("thin,sow", ",sow"), "Line 5: the state is missing"),
    (WIDE.replace(",-2", ",-2,5"), "Line 6: it has more cells"),
    (WIDE.replace(",-2", ","), "Line 6: state 'bare', action 'graze' has no reward"),
    (WIDE.replace("bare,sow", "bare,graze"), "Line 7: .* already has .* on line 6"),
    (WIDE.replace("bare,sow", "Later\nbare,sow"), "the numbers beside 'bare' are in no table"),
    (WIDE.replace("reward", "income"), "No rewards were found"),
    (GROUPED.replace(",graze,,,,sow", "Title,,graze,,,,sow"), "has no column for"),
    (GROUPED.split("\n", 1)[1], "nothing tells one action from another"),
    (STACKED.replace("from\\to", "to\\from"), "Transpose it"),
    (STACKED.replace("state,graze,sow", "state,graze,plant"), "'plant' is not an action"),
    (STACKED.replace("thin,4,0", "thinn,4,0"), "'thinn' has a reward but no transitions"),
    (STACKED.replace("lush,0,0,1\n", ""), "'lush', action 'sow' has a reward but no transitions"),
    (LAYOUTS["wide, reversed"].replace("\n-6", "\nLater\n-6"), "Line 8: the numbers beside 'bare'"),
    (STACKED + PAY, "already has this reward"),
    (STACKED.replace("Action: sow", "Rates for sow"), "said to hold rates, and another is not"),
    (RATES.replace("\n", ",1\n").replace("rate,1", "rate,sold"), "'sold' has a column but no rows"),
    (GENERATOR.replace("-3", "-2"), "Line 3: .* must sum to 0"),
    (re.sub(r"-\d", "", GENERATOR), "sum to 3"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_faults_are_named(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
