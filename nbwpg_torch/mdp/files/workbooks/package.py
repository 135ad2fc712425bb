"""Any Excel package in the one form that openpyxl reads.

The standard also has a strict dialect, and lets the parts have any names.
"""

from __future__ import annotations

import io
import posixpath
from typing import BinaryIO
from xml.sax.saxutils import quoteattr
from zipfile import ZipFile

from defusedxml.ElementTree import fromstring

_STRICT, _USUAL = b"http://purl.oclc.org/ooxml/", b"http://schemas.openxmlformats.org/"
_NAMESPACES = {
    b"spreadsheetml/main": b"spreadsheetml/2006/main",
    b"officeDocument/relationships": b"officeDocument/2006/relationships",
}
_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml.{}+xml"


def usual_package(stream: BinaryIO) -> BinaryIO:
    with ZipFile(stream) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for strict, usual in _NAMESPACES.items():
        parts = {name: x.replace(_STRICT + strict, _USUAL + usual) for name, x in parts.items()}
    main = _related(parts, "")["officeDocument"]
    others, types = _related(parts, main), {main: "sheet.main"}
    if "sharedStrings" in others:
        types[others["sharedStrings"]] = "sharedStrings"
    if others.get("styles") in parts:
        parts["xl/styles.xml"] = parts[others["styles"]]
    overrides = "".join(
        f'<Override PartName={quoteattr("/" + name)} ContentType="{_TYPE.format(kind)}"/>'
        for name, kind in types.items()
    )
    schema = f"{_USUAL.decode()}package/2006/content-types"
    parts["[Content_Types].xml"] = f'<Types xmlns="{schema}">{overrides}</Types>'.encode()
    with ZipFile(package := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return package


def _related(parts: dict[str, bytes], source: str) -> dict[str, str]:
    """The names of the parts that `source` points to, by their kinds."""
    folder, name = posixpath.split(source)
    links = fromstring(parts[posixpath.join(folder, "_rels", f"{name}.rels")])
    return {
        link.get("Type").rpartition("/")[2]: posixpath.normpath(
            posixpath.join("/", folder, link.get("Target"))
        ).lstrip("/")
        for link in links
    }
