"""The text of a model file. Its comments may be in any encoding, since nothing reads them."""

import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ecojax.core.characters import HALF_WIDTH
from ecojax.core.groups import Groups, by_array, split_entry
from ecojax.core.storage import new_file
from ecojax.tables import codepages
from ecojax.tables.text import decode_as, marked_encoding, plain_lines, read_bytes

MAX_BYTES = 1_000_000
_REMEDY = "Save the file as UTF-8."
_LOOK_ALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "−": "-"})
# A string that is never closed runs to the end, which keeps the scan linear.
_PIECE = re.compile(
    r"(?P<comment>#[^\n]*)"
    r'|(?P<string>"""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|"(?:\\.|[^"\\\n])*"?'
    r"|'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?)"
    r"""|[^#"']+""",
    re.DOTALL,
)
_UNDECODED = re.compile("[\udc80-\udcff]")


class Source(NamedTuple):
    """Writing `text` in `encoding`, with surrogateescape, keeps comments in an unknown code page as they were."""

    text: str
    encoding: str = "utf-8"

    def encoded(self) -> bytes:
        return self.text.encode(self.encoding, "surrogateescape")


def read_source(path: str | os.PathLike[str]) -> Source:
    raw = read_bytes(path, MAX_BYTES)
    marked = marked_encoding(raw)
    if marked not in (None, "utf-8") or b"\0" in raw:
        return Source(_tidy(decode_as(raw, path, marked or "utf-8", _REMEDY)))
    unicode, western = (plain_lines(raw.decode(name, "surrogateescape")) for name in ("utf-8", codepages.WESTERN))
    if _UNDECODED.search(unicode) and not marked and codepages.is_surely_western(western):
        return Source(_tidy(western))
    if not _UNDECODED.search(_without_comments(unicode)):
        return Source(_tidy(unicode))
    if marked:
        return Source(decode_as(raw, path, marked, _REMEDY))
    codepages.require_legible(_without_comments(western), codepages.COMMON, str(path), _REMEDY)
    return Source(_tidy(western), codepages.WESTERN)


def _without_comments(text: str) -> str:
    return _PIECE.sub(lambda piece: "" if piece["comment"] else piece[0], text)


def _tidy(text: str) -> str:
    """Plain signs for their look-alikes. Full-width ones stay in strings, since a title may mean them."""

    def plain(piece: re.Match[str]) -> str:
        if piece["comment"]:
            return piece[0]
        return piece[0].translate(_LOOK_ALIKES if piece["string"] else _LOOK_ALIKES | HALF_WIDTH)

    return _PIECE.sub(plain, text)


def _set_value(document: Any, groups: Groups, name: str, value: Any) -> None:
    """An entry gets a line of its own, which overrides the array's. A whole array loses such lines."""
    whole, place = groups.locate(name)
    homes = ("states", "parameters", "controls", "definitions")
    home = next((home for home in homes if whole in by_array(document.get(home, {}))), "problem")
    lines, key = document.setdefault(home, {}), groups.spelt(name)
    for line in by_array(lines).get(whole, []) if whole in groups.arrays else ():
        indices = [part for part in split_entry(line)[1] if part in groups.indices]
        if not place and len(set(indices)) == len(groups.arrays[whole]):
            key = line
        elif not place or (not indices and groups.spelt(line) == key):
            del lines[line]
    new = [value, value] if home == "controls" and not isinstance(value, tuple) else value
    lines[key] = list(new) if isinstance(new, tuple) else new


def with_values(source: Source, groups: Groups, values: Mapping[str, object]) -> Source:
    """Its comments and layout are kept."""
    import tomlkit

    document = tomlkit.parse(source.text)
    for name in sorted(values, key=lambda name: bool(groups.locate(name)[1])):
        _set_value(document, groups, name, values[name])
    return source._replace(text=tomlkit.dumps(document))


def write_values(
    source: str | os.PathLike[str], groups: Groups, values: Mapping[str, float], path: str | os.PathLike[str]
) -> None:
    """A copy of a model file with new values."""
    new = with_values(read_source(source), groups, values)
    if (
        re.search(r"[{,]\s*file\s*=", _without_comments(new.text))
        and Path(path).resolve().parent != Path(source).resolve().parent
    ):
        warnings.warn("The new model file needs copies of the tables that the old one reads, beside it.", stacklevel=2)
    with new_file(path) as scratch:
        scratch.write_text(new.text, encoding=new.encoding, errors="surrogateescape")
