"""Even short and symbol-laden files come back as the text that was saved."""

import pytest

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.files.decoding import decode

WESTERN = ["a", "é", "€", "5€", "°C", "ÀÉÎÕÜ", "§¶©", "<=>[]{}|~", "0123", "coding:cp1252"]
OTHERS = ["луг", "草地", "łąka", "≤≥", "🙂", "שלום"]
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-32"]


def tables(name):
    yield f"state,action\n{name},1\n"
    yield f"state;action\r\n0;{name}"
    yield f"{name} {name};;\nstate;action\n0;1\n"
    yield "state,action\n" + "".join(f"{name}{i},{name}\n" for i in range(30))
    yield "state\taction\n" + "".join(f"({i}, 1)\t-{i}.5%\n" for i in range(900)) + f"{name}\t1\n"


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_the_text_is_the_one_that_was_saved(encoding):
    for name in WESTERN + OTHERS * (encoding in UNICODE):
        for text in tables(name):
            assumed = encoding == "cp1252" and not text.isascii()
            assert decode(text.encode(encoding), None) == (text.encode(), assumed)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_its_mark_must_be_named(encoding):
    text = "state,action\ngrün,1\n"
    with pytest.raises(InputError, match="--encoding utf-16-le"):
        decode(text.encode(encoding), None)
    assert decode(text.encode(encoding), encoding) == (text.encode(), False)


def test_a_named_encoding_is_used_unless_a_byte_order_mark_says_otherwise():
    text = "state,action\nřeka,1\n"
    for saved in ("cp1250", "utf-8-sig", "utf-16"):
        assert decode(text.encode(saved), "cp1250") == (text.encode(), False)
    with pytest.raises(InputError, match="not valid utf-8"):
        decode(text.encode("cp1250"), "utf-8")
