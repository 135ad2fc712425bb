"""Tables as people save them give the clean table's model, or name the cause."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.exact.solver import solve
from nbwpg_torch.mdp.files.table import read_table

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

HEADER = "state,action,next_state,probability,reward\n"
FIELD = f"""{HEADER}bare,sow,grün,1,-2
bare,sow early,grün,1,-1.5
grün,mow,grün,0.75,4
grün,mow,tired,0.25,4
tired,mow,tired,1,1
tired,rest,grün,1,-1
"""
GERMAN = FIELD.replace(",", ";").replace(".", ",")
ROWS = [line.split(",") for line in FIELD.splitlines()]


def read(text, **options):
    return read_table(text if isinstance(text, bytes) else text.encode(), **options)


def contents(mdp):
    arrays = mdp.pair, mdp.next_state, mdp.probability, mdp.reward, mdp.start
    return mdp.states, mdp.actions, [array.tolist() for array in arrays]


def each_row(template):
    return "".join(template.format(*row) + "\n" for row in ROWS)


def test_the_solution_comes_under_the_users_names():
    # Mowing and resting share time 4:1, so the gain is 3 and the biases are 0.8 and -3.2.
    solution = solve(read(FIELD))
    assert solution.policy == {"bare": "sow early", "grün": "mow", "tired": "rest"}
    assert (solution.gain, solution.bias) == pytest.approx((3, -1.5 - 3 + 0.8))
    assert solve(read(FIELD, start="tired")).bias == pytest.approx(-3.2)


SAVED_AS = {
    **{name: FIELD.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    "german excel": ("Wiese \u2013 Süd;;;;\n;;;;\n" + GERMAN + ";;;;\n")
    .replace("next_state", "Next State")
    .replace("\n", "\r\n")
    .encode("cp1252"),
    "title in another code page": "Луг №1\n".encode("cp1251") + FIELD.encode("cp1252"),
    "title with a quote": '"Fields: state, action and more\n' + FIELD,
    "separator hint": "sep=;\n" + GERMAN,
    "tabs": FIELD.replace(",", "\t"),
    "bars": each_row("| {} | {} | {} | {} | {} |"),
    "spaces": each_row('{}   "{}"  {} {} {} '),
    "old mac lines": FIELD.replace("\n", "\r"),
    "stray spaces": each_row(' {} , "{}" ,\u00a0{}\u200b, {} , {} '),
    "no-break space": FIELD.replace("sow early", "sow\u00a0early"),
    "separate accent": FIELD.replace("grün,mow", "gru\u0308n,mow", 1),
    "quoted decimal commas": re.sub(r"(-?\d)\.(\d+)", r'"\1,\2"', FIELD),
    "reordered and extra columns": each_row(",{4},{2},a note,{0},{3},{1},"),
    "other titles": FIELD.replace(HEADER, 'FROM,Decision,"Next\nState",Prob.,Reward (€)\n'),
    "next state in capitals": FIELD.replace("mow,tired,0", "mow,Tired,0"),
    "comments and gaps": FIELD.replace("\ntired", "\n\n  \n# poor, for now\ntired"),
    "repeated header": FIELD.replace("tired,rest", HEADER + "tired,rest"),
    "fractions and percentages": FIELD.replace("0.75", "3/4").replace("0.25", "25 %"),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_saved_forms_give_the_same_model(name):
    assert contents(read(SAVED_AS[name])) == contents(read(FIELD))


@pytest.mark.parametrize("third", ["0.333", "1/3", "33.3%", "3.33E-01"])
def test_thirds_with_the_same_next_state_stay_apart(third):
    mdp = read(HEADER + "".join(f"x,go,x,{third},{reward}\n" for reward in (1, 2, 6)))
    assert mdp.probability == pytest.approx([1 / 3] * 3, abs=1e-15)
    assert mdp.reward.tolist() == [1, 2, 6]


def test_a_percent_sign_in_the_title_scales_the_column():
    text = "state,action,next,probability (%),reward\nx,go,x,70,1\nx,go,x,30%,2"
    assert read(text).probability.tolist() == [0.7, 0.3]


def test_names_are_text():
    names = ("NA", "01", "1", "null", "NULL", "'tis", "#2")
    assert read(HEADER + "".join(f"{name},go,1,1,0\n" for name in names)).states == names


@pytest.mark.parametrize(
    ("separator", "probability", "reward", "value"),
    [
        (",", "1", "1.234", 1.234),
        (",", "1.0", '"1,234"', 1234),
        (",", '"1,0"', "1.234", 1234),
        (";", "1,0", "1,234", 1.234),
        (";", "1,000", "1.234", 1234),
        (";", "1.0", "1.234", 1.234),
        (";", "1", "0,234", 0.234),
        (";", "1", "1.234,5 €", 1234.5),
        (";", "1", "1\u202f234", 1234),
        (";", "1", "($1,234.50)", -1234.5),
        (";", "1", "\u22127", -7),
        (";", "1", "7-", -7),
        (";", "1", "\uff17", 7),
    ],
)
def test_numbers_follow_the_files_evidence(separator, probability, reward, value):
    text = HEADER.replace(",", separator) + separator.join(["x", "go", "x", probability, reward])
    assert read(text).reward.tolist() == [value]


REFUSED = [
    (FIELD.replace("0.75", "0.65"), r"Lines 4, 5: State 'grün', action 'mow'.* sum to 0\.9,"),
    ("Title\n\n" + FIELD.replace("0.75", "0.74"), r"Lines 6, 7: .* sum to 0\.99,"),
    (FIELD.replace("0.75", "75").replace("0.25", "25"), "as 70%"),
    (FIELD.replace("rest,grün,1", "rest,grün,0"), "Line 7: .* sum to 0,"),
    (FIELD.replace("rest,grün", "rest,sold"), "Line 7: the next state 'sold' has no rows"),
    (FIELD.replace("0.25", "-0.25"), "Line 5: State 'grün', action 'mow'.* negative"),
    (FIELD.replace("0.25", "1e308"), r"sum to 1e\+308"),
    (FIELD.replace("0.25", ""), "Line 5: the probability is missing"),
    (FIELD.replace("0.25", "04-Jan"), "Line 5: the probability '04-Jan'"),
    (FIELD.replace("0.25", "1/0"), "Line 5: the probability '1/0'"),
    (FIELD.replace("-1.5", "-inf"), "Line 3: .* -inf is not finite"),
    (FIELD.replace("-1.5", "NaN"), "Line 3: the reward 'NaN' is not a finite"),
    (FIELD.replace("-1.5", "1_5"), "Line 3: the reward '1_5'"),
    (FIELD.replace("-1.5", "-1,5"), "Line 3: it has more cells"),
    (each_row("{},{},{},{},{},").replace("-1.5,", "-1,5"), "Line 3: it has more cells"),
    (each_row("{},{},{},{},{},note").replace("-1.5,note", "-1,5,"), "Line 3: it has more cells"),
    (each_row("{},{},{},{},{},x").replace("1,1,x", '1,1,"x'), "Line 6: a double quote"),
    (FIELD.replace("tired,rest", ",rest"), "Line 7: the state is missing"),
    (FIELD.replace("tired,rest", "Tired,rest"), "Line 7: .*'Tired', which looks like 'tired'"),
    (FIELD.replace("action", "move"), "no column action"),
    (each_row("{0},{1},{2},{3},{4},{4}"), "several columns are called reward"),
    (FIELD.removeprefix(HEADER), "No header"),
    (HEADER + 'x,go,x,1,"1,234"', r"Line 2: the reward '1,234' could be 1234 or 1\.234"),
    (HEADER.replace(",", ";") + "x;go;x;1;1.234", r"'1\.234' could be 1\.234 or 1234"),
    (GERMAN.replace("0,75", "0.75").replace("-2", "2,000"), "'2,000' could be"),
    (HEADER[:-1] + ",start\nx,go,x,1,0,1\nx,stay,x,1,0,0", "different values in the start"),
    (FIELD.encode("utf-16")[:-1], "It is damaged"),
    (FIELD.encode("utf-8-sig") + b"\xfc", "It is damaged"),
    (FIELD.replace("rest", "re\0st"), "It is damaged"),
    (FIELD.replace("rest", "r\0st"), "It is damaged"),
    (b"PK\3\4\0\0", "workbook"),
    (HEADER, "empty"),
    ("", "empty"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_faults_are_named(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "луг"), ("cp1250", "łąka"), ("mac_roman", "grün"), ("cp932", "草地")],
)
def test_other_code_pages_are_asked_for(encoding, name):
    data = FIELD.replace("grün", name).encode(encoding)
    # Some of the last one's bytes are not in Windows-1252 at all, so that file has no lines yet.
    with pytest.raises(InputError, match="Line 4: .*" * (encoding != "cp932") + "--encoding"):
        read(data)
    assert read(data, encoding=encoding).states[1] == name
    with pytest.raises(InputError, match="Unknown --encoding"):
        read(data, encoding="klingon")


@pytest.mark.parametrize("name", ["Größe", "créée", "não", "l\u2019été", "20 °C", "5 €", "ÉTÉ"])
def test_western_names_need_no_encoding(name):
    assert read(FIELD.replace("grün", name).encode("cp1252")).states[1] == name


SCRAPS = [*",;\t\n\r\"'%/.-# 01\0", "1e999", "nan", "1,000", ",start", "cost", "Tired", HEADER]
EDITS = st.tuples(
    st.integers(0, 400),
    st.integers(0, 6),
    st.sampled_from(SCRAPS).map(str.encode) | st.binary(max_size=3),
)


@settings(max_examples=400)
@given(st.sampled_from(list(SAVED_AS)), st.lists(EDITS, min_size=1, max_size=3))
def test_damaged_tables_give_a_valid_model_or_an_input_error(name, edits):
    data = SAVED_AS[name]
    data = bytearray(data if isinstance(data, bytes) else data.encode())
    for position, length, scrap in edits:
        position %= len(data)
        data[position : position + length] = scrap
    try:
        mdp = read(bytes(data))
    except InputError:
        return
    assert mdp.transitions.sum(axis=1) == pytest.approx(mdp.available.ravel().astype(float))
    assert mdp.available.any(axis=1).all()
    assert (mdp.probability > 0).all() and np.isfinite(mdp.reward).all()
    assert mdp.start.sum() == pytest.approx(1)
