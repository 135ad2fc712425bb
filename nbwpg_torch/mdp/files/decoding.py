"""From a saved file's bytes to its text."""

from __future__ import annotations

import math
import re

from charset_normalizer import CharsetMatch, from_bytes

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.limits import check_limit

# By preference. UTF-16 needs a byte-order mark unless its byte order is named. Latin-1 accepts
# the five bytes that Windows-1252 lacks, so that a refusal can show the name that holds one.
_ENCODINGS = {"utf_8": 0, "utf_16": 0, "utf_32": 0, "cp1252": 1, "latin_1": 2}
_ENCODINGS |= {"utf_16_le": 3, "utf_16_be": 3}
_BINARY = (b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"%PDF-")
_SAVE = "Save the sheet as CSV UTF-8."
_ODD = "[^\0-\x7fÀ-ÿŒœŠš€£°µ²ªº«»¿¡…\u00a0\u00b4\u2013\u2014\u2019\u201c\u201d]"
# What other code pages look like when read as Windows-1252.
_MOJIBAKE = re.compile(
    rf"[\x80-\x9f]|[À-ÿ]{{3}}|\A[À-ÿ]{{2}}\Z|{_ODD}[^\0-\x7f]|[^\0-\x7f]{_ODD}"
    rf"|[a-z][À-ÖØ-ÞŠŒŽŸ]|[a-z](?:{_ODD}|[\u201c\u201d])[a-z]|\A{_ODD}[a-z]{{2}}"
)


def decode(data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text as UTF-8, and whether Windows-1252 had to be assumed for want of evidence."""
    if data.startswith(_BINARY):
        raise InputError(
            f"This is not a text table. A workbook's name must end in .xlsx or .ods. Or: {_SAVE}"
        )
    # Tables of digits and symbols score as noise, so no reading is rejected for its score.
    found = from_bytes(
        data, cp_isolation=list(_ENCODINGS), threshold=math.inf, preemptive_behaviour=False
    )
    match = min(found, key=_rank)
    text, assumed = str(match), match.encoding in ("cp1252", "latin_1")
    if encoding and not match.bom:
        try:
            text, assumed = data.decode(encoding), False
        except LookupError:
            raise InputError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from None
        except ValueError as error:
            raise InputError(f"It is not valid {encoding} ({error}). {_SAVE}") from None
    # Damage leaves NULs, a UTF-8 mark read as letters, or false UTF-16 that has no lines.
    if "\0" in text or text.startswith("ï»¿") or (b"\0" in data and not re.search("[\r\n]", text)):
        raise InputError(f"It is damaged, or is not a text table. {_SAVE}")
    check_limit("lines", max(text.count("\n"), text.count("\r")))
    # DOS programs end a file with Ctrl-Z.
    return text.rstrip("\x1a").encode(errors="replace"), assumed


def _rank(match: CharsetMatch) -> tuple[bool, int]:
    """The library's scores are for prose, and can put Windows-1252 above valid UTF-8."""
    return "\0" in str(match), _ENCODINGS[match.encoding]


def looks_misdecoded(name: str) -> bool:
    """Whether a name read as Windows-1252 looks unlike any Western European word."""
    return not name.isascii() and _MOJIBAKE.search(name) is not None
