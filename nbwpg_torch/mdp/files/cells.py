"""One cell of a table: a name that must stay text, or a number as people write it."""

from __future__ import annotations

import re
import unicodedata

_BLANK = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\u200e\u200f\u2060\ufeff"
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width forms to ASCII
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_NOT_TEXT = re.compile(
    rf"""[-+=@'\#\uff0d\uff0b\uff1d\uff20] | [^\r\n]*[\r\n]   # a formula, or several lines
    | (?!(?:0|[1-9]\d{{0,10}})\Z) (?!.*,\ ) (?=.*\d)          # 12 and (1, 2) are left alone
      (?: [-+\d.,/:%$€£()\ e]+ (?:[ap]m)? | [-\d/\ ]* {_MONTH} [-\d/\ ]* ) \Z   # a number or date
    | (?:true|false)\Z""",
    re.IGNORECASE | re.VERBOSE,
)


def trimmed(cell: str) -> str:
    """Without outer spaces, visible or not."""
    return cell.strip() if cell.isascii() else cell.strip(_BLANK)


def _tidied(name: str) -> str:
    """With no-break spaces made plain and accents composed, since both forms print alike."""
    return unicodedata.normalize("NFC", name).replace("\u00a0", " ")


def folded(name: str) -> str:
    """Without the differences that a reader overlooks: letter case, width and spacing."""
    plain = name if name.isascii() else _tidied(name).translate(_NARROW)
    return " ".join(plain.casefold().split())


def escape_cell(name: str) -> str:
    """`name` as a CSV cell that a spreadsheet keeps as text. Quoting is left to `csv.writer`."""
    if name == _tidied(trimmed(name)) and not _NOT_TEXT.match(name):
        return name
    # A closing apostrophe protects trailing spaces from being trimmed.
    return f"'{name}'" if name.endswith(("'", *_BLANK)) else f"'{name}"


def unescape_cell(cell: str) -> str:
    """Undo `escape_cell`. An apostrophe that it would not have added is part of the name."""
    if cell.startswith("'"):
        return next((name for name in (cell[1:], cell[1:-1]) if escape_cell(name) == cell), cell)
    if cell.startswith('="') and (text := re.fullmatch(r'="([^"]+)"', cell)):
        return text[1]  # how other programs keep text from Excel
    return _tidied(cell)


# A shortcut for numbers whose point must be a decimal point. In 1.234 it may group thousands.
_PLAIN = re.compile(r"(?![-+]?[1-9]\d{0,2}\.\d{3}\Z)[-+]?\d+\.\d+(?:[eE][-+]?\d+)?", re.ASCII)
_SIGNS = _NARROW | str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-") | dict.fromkeys("\u00a0\u2009\u202f\u2019'", " ")
)
_CURRENCY = re.compile(r"\A([-+(]?) ?(?:[$€£¥₹]|EUR|USD|GBP|CHF) ?| ?(?:[$€£¥₹]|EUR|USD|GBP|CHF)\Z")
_UNSIGNED = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
        rf"(?:[{mark}]\d*)?(?:e[-+]?\d+)?|inf|infinity|nan",
        re.ASCII | re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}


def readings(cell: str) -> tuple[float | None, float | None]:
    """The cell's value if the decimal mark is a point, and if it is a comma. None: no number."""
    if _PLAIN.fullmatch(cell):
        return float(cell), None
    text = _CURRENCY.sub(r"\1", cell.translate(_SIGNS).strip())
    if text.startswith("(") and text.endswith(")"):  # accountants' negative numbers
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    sign = -1 if text.startswith("-") else 1
    text = text[1:] if text.startswith(("-", "+")) else text
    if text.endswith("%"):
        text = text[:-1] + "/100"
    return _quotient(text, ".", sign), _quotient(text, ",", sign)


def _quotient(text: str, mark: str, sign: int) -> float | None:
    parts = [part.strip() for part in text.split("/")]
    if len(parts) > 2 or not all(map(_UNSIGNED[mark].fullmatch, parts)):
        return None
    if len(parts) == 2 and " " in parts[0]:  # 1 100/300 is a mixed fraction, not 1100/300
        return None
    group = "," if mark == "." else "."
    try:
        values = [float(p.replace(group, "").replace(" ", "").replace(mark, ".")) for p in parts]
        return sign * (values[0] / values[1] if len(values) == 2 else values[0])
    except (ValueError, ZeroDivisionError):
        return None
