"""Costs, durations and rates in tables."""

import pytest

from nbwpg_torch import InputError, read_mdp, solve, write_mdp
from nbwpg_torch.mdp.files.table import read_table

# A cycle of `up` lasts 4 on average and costs 2; a repair takes 2.5 and costs 11, or 0.5 and 16.
TIMED = """state,action,next_state,probability,cost,duration
up,work,up,0.75,0.5,1
up,work,down,0.25,0.5,1
down,mend,up,1,11,2.5
down,swap,up,1,16,0.5
"""
RATES = """state,action,next_state,rate,cost,cost_rate
up,work,down,0.25,0,0.5
down,mend,up,0.4,1,4
down,swap,up,2,16,0
"""


def read(text):
    return read_table(text.encode())


def titled(text, header):
    return header + text[text.index("\n") :]


@pytest.mark.parametrize(
    "text",
    [
        TIMED,
        RATES,
        titled(TIMED, "State,Action,Next State,Prob,Costs (EUR),Mean duration [h]"),
        titled(RATES, "from,decision,to,Transition Rate (1/h),COST,Cost-Rate"),
        TIMED.replace(",", ";").replace(".", ",").replace("11", "11 €"),
        RATES.replace("0.25", "1/4").replace("0.4", "40%").replace(",", "\t"),
        "Pumps\n\n" + RATES.replace(",16,", ",1.6e1,"),
        TIMED.replace("cost,duration", "cost,duration,cost_rate")
        .replace("0.5,1\n", "0,1,0.5\n")
        .replace("11,2.5", "1,2.5,4")
        .replace("16,0.5", "16,0.5,0"),
    ],
)
def test_every_form_gives_the_same_solution_and_exports_whole(text, capsys):
    write_mdp(read(text), "copy.csv")
    for mdp in (read(text), read_mdp("copy.csv")):
        assert mdp.is_cost
        assert (solve(mdp).gain, solve(mdp).policy["down"]) == (pytest.approx(-2), "mend")
    assert capsys.readouterr().err == ""


def test_a_duration_may_have_a_thousands_separator():
    text = TIMED.replace(",", ";").replace("2.5", "1,000").replace("0.75", "3/4")
    assert read(text).duration.max() == 1000


def test_costs_are_taken_off_rewards_with_a_note(capsys):
    mdp = read("state,action,next_state,probability,reward,cost\na,go,a,1,5,2\n")
    assert (solve(mdp).gain, mdp.is_cost) == (3, False)
    assert "taken off" in capsys.readouterr().err


def test_an_ignored_column_is_named_once(nbwpg, tmp_path):
    (tmp_path / "m.csv").write_text(
        "state,action,next_state,p,reward,Time,rate,\na,go,a,1,5,2,3,\n"
    )
    for command in (("solve",), ("train", "--steps", 10), ("sweep", "--steps", 10, "--out", "out")):
        assert (
            nbwpg(*command, "--env", "m.csv").err.count("Ignoring the columns 'Time', 'rate'.") == 1
        )


def test_the_terminal_speaks_of_cost_and_json_of_reward(nbwpg, tmp_path):
    (tmp_path / "m.csv").write_text(TIMED)
    assert "average cost 2," in nbwpg("solve", "--env", "m.csv").out
    assert '"gain": -2' in nbwpg("solve", "--env", "m.csv", "--json").out
    assert (
        "average cost"
        in nbwpg("train", "--env", "m.csv", "--steps", 20_000, "--run-dir", "run").out
    )
    assert "exact average cost" in nbwpg("evaluate", "run", "--episodes", 2).out


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (TIMED.replace("2.5", "-1"), "Line 4: .*duration is -1"),
        (TIMED.replace("2.5", ""), "Line 4: the duration is missing"),
        (TIMED.replace("2.5", "inf"), "Line 4: .*duration is inf"),
        (TIMED.replace("0.5,1\n", "0.5,0\n"), "Lines 2, 3: .*every duration is 0"),
        (TIMED.replace("2.5", "2,5"), "Line 4: it has more cells"),
        (RATES.replace("0.4", "-0.4"), "Line 3: .*rate is -0.4"),
        (RATES.replace("0.4", ""), "Line 3: the rate is missing"),
        (RATES.replace("0.4", "0"), "Line 3: .*every rate is 0"),
        (RATES + "down,mend,down,1,0,5\n", "Lines 3, 5: .*disagree"),
        (RATES.replace("cost_rate", "duration"), "Line 1: rates already say"),
        (RATES.replace("cost,cost_rate", "note,Cost (per hour)"), "Call it cost_rate"),
        (TIMED.replace("duration", "profit"), "may or may not include the cost"),
    ],
)
def test_faults_are_refused_with_their_line(text, reason):
    with pytest.raises(InputError, match=reason):
        read(text)
