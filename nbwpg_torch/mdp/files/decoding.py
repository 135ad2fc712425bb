"""From a saved file's bytes to its text."""

from __future__ import annotations

import codecs
import re

from nbwpg_torch.errors import InputError

_MARKS = {  # UTF-32 comes first, because its mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}
_BINARY = (b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"%PDF-")
_SAVE = "Save the sheet as CSV UTF-8."
_ODD = "[^\0-\x7fÀ-ÿŒœŠš€£°µ²ªº«»¿¡…\u00a0\u00b4\u2013\u2014\u2019\u201c\u201d]"
# What other code pages look like when read as Windows-1252.
_MOJIBAKE = re.compile(
    rf"\ufffd|[À-ÿ]{{3}}|\A[À-ÿ]{{2}}\Z|{_ODD}[^\0-\x7f]|[^\0-\x7f]{_ODD}"
    rf"|[a-z][À-ÖØ-ÞŠŒŽŸ]|[a-z](?:{_ODD}|[\u201c\u201d])[a-z]|\A{_ODD}[a-z]{{2}}"
)


def decode(data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text as UTF-8, and whether Windows-1252 had to be assumed for want of evidence."""
    if data.startswith(_BINARY):
        raise InputError(
            f"This is not a text table. A workbook's name must end in .xlsx or .ods. Or: {_SAVE}"
        )
    marked = next((name for marks, name in _MARKS.items() if data.startswith(marks)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:4096])
    assumed = False
    try:
        text = data.decode(encoding or "utf-8").encode()
    except LookupError:
        raise InputError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except ValueError as error:
        if encoding:
            advice = _SAVE if marked else f"Name its encoding with --encoding. Or: {_SAVE}"
            raise InputError(f"It is not valid {encoding} ({error}). {advice}") from None
        text, assumed = data.decode("cp1252", "replace").encode(), True
    if b"\0" in text:
        raise InputError(f"It holds NUL bytes, so it is damaged or not a text table. {_SAVE}")
    return text.rstrip(b"\x1a"), assumed  # DOS programs end a file with Ctrl-Z


def looks_misdecoded(name: str) -> bool:
    """Whether a name read as Windows-1252 looks unlike any Western European word."""
    return not name.isascii() and _MOJIBAKE.search(name) is not None


def _unmarked_utf16(head: bytes) -> str | None:
    """In UTF-16, every ASCII character has a zero byte on the same side."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) <= len(head) // 8:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
