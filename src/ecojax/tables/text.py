"""Reading text as people save it."""

import os
import re
import unicodedata
from pathlib import Path

import charset_normalizer

from ecojax.core.errors import InputError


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


def plain_lines(text: str) -> str:
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(raw: bytes, path: str | os.PathLike[str], remedy: str) -> str:
    # Among all code pages, the guess for a short table is more often wrong than right.
    found = charset_normalizer.from_bytes(raw, cp_isolation=["utf_8", "utf_16", "cp1252"]).best()
    if found is None:
        raise InputError(f"{path} is not text in the encoding UTF-8, UTF-16 or Windows-1252. {remedy}")
    return found.encoding


def decode(raw: bytes, path: str | os.PathLike[str], encoding: str, remedy: str) -> str:
    """Return the text, with plain newlines."""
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
