"""From a saved file's bytes to its text."""

from __future__ import annotations

import math
import re

from charset_normalizer import from_bytes

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.limits import check_limit

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_BINARY = (b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"%PDF-")
_SAVE = "Save the sheet as CSV UTF-8."
_ODD = "[^\0-\x7fÀ-ÿŒœŠš€£°µ²ªº«»¿¡…\u00a0\u00b4\u2013\u2014\u2019\u201c\u201d]"
# What other code pages look like when read as Windows-1252.
_MOJIBAKE = re.compile(
    rf"[À-ÿ]{{3}}|\A[À-ÿ]{{2}}\Z|{_ODD}[^\0-\x7f]|[^\0-\x7f]{_ODD}"
    rf"|[a-z][À-ÖØ-ÞŠŒŽŸ]|[a-z](?:{_ODD}|[\u201c\u201d])[a-z]|\A{_ODD}[a-z]{{2}}"
)


def decode(data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text as UTF-8, and whether Windows-1252 had to be assumed for want of evidence."""
    if data.startswith(_BINARY):
        raise InputError(
            f"This is not a text table. A workbook's name must end in .xlsx or .ods. Or: {_SAVE}"
        )
    # The library scores text as prose, which a table is not. Given one character to score, it takes
    # the byte-order mark, or else the first of these encodings in which all the bytes are valid.
    match = from_bytes(data, 1, 1, math.inf, _ENCODINGS, preemptive_behaviour=False).best()
    if encoding and not (match and match.bom):
        text, assumed = _named(data, encoding), False
    else:
        text, assumed = str(match), bool(match and match.encoding == "cp1252")
    # A byte-order mark that was read as letters shows that the rest does not fit it.
    if not (match or encoding) or "\0" in text or text.startswith(("ï»¿", "ÿþ", "þÿ")):
        raise InputError(
            "It is damaged, or is not in UTF-8, Windows-1252, or UTF-16 with a byte-order mark. "
            f"Name its encoding, as in --encoding utf-16-le or cp932. Or: {_SAVE}"
        )
    check_limit("lines", max(text.count("\n"), text.count("\r")))
    # DOS programs end a file with Ctrl-Z.
    return text.rstrip("\x1a").encode(errors="replace"), assumed


def _named(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except ValueError as error:
        raise InputError(f"It is not valid {encoding} ({error}). {_SAVE}") from None


def looks_misdecoded(name: str) -> bool:
    """Whether a name read as Windows-1252 looks unlike any Western European word."""
    return not name.isascii() and _MOJIBAKE.search(name) is not None
