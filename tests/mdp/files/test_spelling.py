"""A slip in a name is refused with both spellings; names that mean two things are read."""

import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nbwpg_torch import MDP, InputError, read_mdp, solve, write_mdp
from nbwpg_torch.mdp.files.cells import folded
from nbwpg_torch.mdp.files.spelling import gist
from nbwpg_torch.mdp.files.table import read_table

# Under `top up` the tank is half full 1/2 of the time and empty 1/4, for a cost of 1/2 + 2.
RATES = """state,action,next_state,rate,cost_rate
full tank,wait,half tank,2,0
half tank,top up,full tank,1,1
half tank,top up,no fuel,1,1
half tank,wait,no fuel,1,2
no fuel,top up,half tank,2,8
"""
CHANCES = """state,action,next_state,probability,cost
full tank,wait,half tank,1,0
half tank,top up,full tank,0.5,1
half tank,top up,no fuel,0.5,1
half tank,wait,no fuel,1,2
no fuel,top up,half tank,1,8
"""
SLIPS = [
    str.upper,
    str.capitalize,
    lambda name: name + ".",
    lambda name: f"({name})",
    lambda name: "".join(chr(ord(c) + 0xFEE0) if c != " " else "\u3000" for c in name),
    *(lambda name, gap=gap: name.replace(" ", gap) for gap in ("", "  ", "_", "-", "\u200b")),
]


def read(text):
    return read_table(text.encode())


@pytest.mark.parametrize("text", [RATES, CHANCES])
@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_in_any_cell_is_refused_with_both_spellings_or_changes_nothing(text, slip):
    assert solve(read(text)).gain == pytest.approx(-2.5)
    for line, column in itertools.product(range(2, 7), range(3)):
        rows = [row.split(",") for row in text.splitlines()]
        right = rows[line - 1][column]
        wrong = rows[line - 1][column] = slip(right)
        try:
            mdp = read("\n".join(map(",".join, rows)))
        except InputError as error:
            assert all(part in str(error) for part in (repr(right), repr(wrong), f"ine {line}"))
        else:
            assert (len(mdp.states), mdp.available.sum()) == (3, 4)
            assert solve(mdp).gain == pytest.approx(-2.5)


def test_the_slip_that_is_refused_would_have_changed_the_answer():
    with pytest.raises(InputError, match=r"'Top up' \(line 3\) and 'top up' \(line 4\)"):
        read(RATES.replace("top up", "Top up", 1))
    assert solve(read(RATES.replace("top up", "other", 1))).gain == pytest.approx(-2 / 3)


def test_a_harmless_slip_gets_a_note(capsys):
    read(RATES.replace("fuel,top up", "fuel,Top up"))
    assert "'top up' (line 3) and 'Top up' (line 6)" in capsys.readouterr().err


def test_a_slip_made_twice_in_a_row_does_not_vouch_for_itself():
    with pytest.raises(InputError, match=r"Line 7: .*'No fuel', .*'no fuel' on line 6"):
        read(CHANCES + "No fuel,sell,No fuel,1,0\n")


DIFFERENT = "1 -1|1.5 15|.5 5|(1,12) (11,2)|(1,-2) (1,2)|A+ A-|A- A|s s'|<5 >5|5% 5|x+1 x-1|← →|- ?"


@pytest.mark.parametrize("pair", [*DIFFERENT.split("|"), "कल काल"])
def test_marks_that_carry_meaning_keep_names_apart(pair, capsys):
    one, other = pair.split()
    rows = [(one, one, other), (other, one, "end"), (other, other, other), ("end", one, other)]
    text = "".join(";".join(row) + ";2;0\n" for row in rows)
    assert read("state;action;next_state;rate;cost\n" + text).shape == (3, 2)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    "text",
    [
        CHANCES.replace("half tank,wait", "half tank,Top up"),
        RATES.replace("half tank,wait", "half tank,Top up"),
        RATES.replace("wait,no fuel,1,2", "Top up,no fuel,3,1\nhalf tank,Top up,full tank,1,1"),
        RATES.replace("no fuel", "Full tank"),
        CHANCES.replace("no fuel", "Half-tank"),
    ],
)
def test_two_spellings_that_are_each_whole_are_two_things(text):
    mdp = read(text)
    assert (len(mdp.states), mdp.available.sum()) == (3, 4)


@settings(max_examples=50)
@given(st.text("aAß1-+. '\u00a0\uff41\u0301", min_size=1, max_size=6))
def test_what_a_next_state_overlooks_is_also_a_lookalike(name):
    assert gist(folded(name)) == gist(name)


@pytest.mark.parametrize("slip", SLIPS)
def test_exported_lookalikes_read_back(slip):
    names = "top up", slip("top up")
    outcomes = [(0, 0, 0, 1, 1), (1, 1, 0, 1, 2), (2, 0, 0, 1, 3), (2, 1, 2, 1, 4)]
    write_mdp(MDP.from_outcomes(outcomes, 0, [*names, "x"], names), "model.csv")
    again = read_mdp("model.csv")
    assert (again.states[:2], again.actions, again.pair.tolist()) == (names, names, [0, 3, 4, 5])
