"""Reading text as people save it."""

import codecs
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ecojax.core.errors import InputError
from ecojax.tables import codepages

_MARKS = [
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# East Asian keyboards type ASCII's digits, letters and signs at full width.

_HEAD = 100_000


class Decoded(NamedTuple):
    """`candidates` are the code pages that the text may be in, with the one used first; none if that is certain."""

    text: str
    candidates: tuple[str, ...] = ()


def name_key(name: object) -> str:
    """One spelling for names that differ in case, width or spacing, or in the apostrophes that `as_text` adds."""
    plain = re.sub(r"(?<=[;\t\r])'", "", unicodedata.normalize("NFKC", str(name)))
    return re.sub(r"[\s_\u200b-]+", " ", plain).strip().casefold()


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 1e6:g} MB.")
    return raw


def marked_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark, zero bytes or escape sequences give away."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if b"\0" in raw:
        # In UTF-16 every line end has a zero byte. Fewer are damage, which decoding reports.
        if raw.count(b"\0") < raw.count(b"\n"):
            return "utf-8"
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    return "iso2022_jp" if b"\x1b$B" in raw else None


def plain_lines(text: str) -> str:
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def decode_as(raw: bytes, path: str | os.PathLike[str], encoding: str, remedy: str) -> str:
    try:
        text = raw.decode(encoding)
    except UnicodeError as error:
        line = raw[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(f"{path}, line {line} is not text in the encoding {encoding}. {remedy}") from None
    except (LookupError, TypeError, ValueError):
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as utf-8, cp1251, gbk or shift_jis.") from None
    if "\0" in text:
        raise InputError(f"{path} holds zero bytes, so it is damaged or not text in the encoding {encoding}. {remedy}")
    return plain_lines(text)


def decode(
    raw: bytes, path: str | os.PathLike[str], encoding: str | None, expected: Sequence[str], remedy: str
) -> Decoded:
    """Text with plain newlines. The words `expected` in it tell one code page from another."""
    if encoding is not None and not raw.startswith(codecs.BOM_UTF8):
        return Decoded(decode_as(raw, path, encoding, remedy))
    if marked := marked_encoding(raw):
        return Decoded(decode_as(raw, path, marked, remedy))
    telling = [word for word in expected if not word.isascii()]
    unicode = codepages.readings(raw, ["utf-8"]).get("utf-8")
    # A few words in a code page can be valid UTF-8 by chance.
    if telling and not raw.isascii() and not _count_held(telling, unicode or ""):
        found = _readings_with(telling, raw)
        if found:
            return Decoded(plain_lines(next(iter(found.values()))), tuple(found))
    if unicode is not None:
        return Decoded(plain_lines(unicode))
    return Decoded(plain_lines(raw.decode(codepages.WESTERN, "surrogateescape")), codepages.COMMON)


def _count_held(words: Sequence[str], text: str) -> int:
    head = name_key(text[:_HEAD])
    return sum(word in text or name_key(word) in head for word in words)


def _readings_with(words: Sequence[str], raw: bytes) -> dict[str, str]:
    """Those that hold the most of the words, so that one misspelt word is not blamed on the encoding."""
    import charset_normalizer

    def among(encodings: Sequence[str]) -> dict[str, str]:
        found = codepages.readings(raw, encodings)
        counts = {name: _count_held(words, text) for name, text in found.items()}
        most = max([1, *counts.values()])
        return {name: text for name, text in found.items() if counts[name] == most}

    return among(codepages.COMMON) or among([guess.encoding for guess in charset_normalizer.from_bytes(raw)])
