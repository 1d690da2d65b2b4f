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
from ecojax.tables.text import decode, encoding_of, plain_lines, read_bytes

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
_UNDECODED = re.compile("[\0\udc80-\udcff]")


class Source(NamedTuple):
    """Writing `text` with surrogateescape keeps comments in an unknown code page as they were."""

    text: str

    def encoded(self) -> bytes:
        return self.text.encode("utf-8", "surrogateescape")


def read_source(path: str | os.PathLike[str]) -> Source:
    raw = read_bytes(path, MAX_BYTES)
    text = plain_lines(raw.decode("utf-8", "surrogateescape"))
    if _UNDECODED.search(_without_comments(text)):
        text = decode(raw, path, encoding_of(raw, path, _REMEDY), _REMEDY)
    return Source(_tidy(text))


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
        scratch.write_bytes(new.encoded())
