"""Legacy code pages. A file does not say which one it is in, so this judges whether Windows-1252 can be right."""

import contextlib
import re
import warnings
from collections.abc import Iterable, Sequence

from ecojax.core.errors import InputError

WESTERN = "cp1252"
COMMON = (
    *(WESTERN, "gb18030", "cp932", "cp949", "cp950", "euc_jp", "cp1251", "cp1250", "cp1253", "cp1254", "cp1255"),
    *("cp1256", "cp1257", "cp874", "koi8_r", "cp866", "cp850", "mac_roman"),
)

_LETTER = "À-ÖØ-öø-ÿŠšŒœŽžŸ"
_OPENING, _CLOSING, _BETWEEN = "«‹“‘„¿¡£€§", "»›”’“…™®²³¹ºª°†‡", "\u00a0\u00ad–—·×’"
_RUN = re.compile(r"[^\0-\x7f]+")
# What Western writing puts in a row beyond ASCII. Other scripts, read as Windows-1252, seldom keep to it.
_WESTERN_RUNS = (
    # Accented letters in or beside a word, with punctuation.
    rf"[{_OPENING}{_BETWEEN}]*(?:(?<=[A-Za-z])[{_LETTER}]{{1,4}}|[{_LETTER}]{{1,3}}(?=[A-Za-z]))[{_CLOSING}{_BETWEEN}]*",
    rf"[{_LETTER}][{_BETWEEN}][{_LETTER}]{{1,2}}",
    # A word of one letter, or of one language's letters.
    rf"[{_OPENING}{_BETWEEN}°]*[{_LETTER}][{_CLOSING}{_BETWEEN}]+|[{_BETWEEN}°]*[{_LETTER}]",
    r"(?i:[äöüßåæø]+|[àçèéêùü]+|[áéíñóúü]+|þ[áóú]ð?)",
    # A few signs. The rare ones never touch a letter.
    rf"[{_OPENING}{_CLOSING}{_BETWEEN}±µ÷©¼½¾‰¢¥´ˆ‚]{{1,3}}|[¤¦¨¬¯¶¸ƒ˜•]+(?![A-Za-z])",
    r"([^\0-\x7f])\1+",
)
_WESTERN_RUN = re.compile(rf"(?:{'|'.join(_WESTERN_RUNS)})(?![^\0-\x7f])")
# Letters that the Central European and Turkish pages share with it, and signs in their usual places.
_SURELY_WESTERN = re.compile(
    r"(?<=[a-z])[áéíóúäöüß]{1,2}|[áéíóúäöüÁÉÍÓÚÄÖÜ]{1,2}(?=[a-z])|(?<=[A-Z])[ÁÉÍÓÚÄÖÜ]|[ÁÉÍÓÚÄÖÜ](?=[A-Z])"
    r"|°[CFNSEW]\b|µ[a-zLM]|[“‘«](?=[A-Za-z].{0,200}[”’»])|(?<=[A-Za-z0-9)])(?:[’—·×\u00a0]|–(?![aeiou]))"
    r"|(?<![A-Za-z]{2})[³£](?![^\0-@])"
    r"|[°±²·×µ§©®™€‰…•–—“”‘’«»\u00a0](?![^\0-@\]])"
)
_WORD = re.compile(r"[A-Za-z]{0,20}[^\0-\x7f][^\0-@]{0,20}")
_UTF8_IN_A_WORD = re.compile(rb"[a-z]{2}\xc3[\x80-\xbf]|\xc3[\x80-\xbf][a-z]{2}")
_SAMPLE_WORDS = 2000


def readings(raw: bytes, encodings: Iterable[str]) -> dict[str, str]:
    """The text in each of the encodings that can hold these bytes."""
    found = {}
    for encoding in encodings:
        with contextlib.suppress(UnicodeDecodeError):
            found[encoding] = raw.decode(encoding)
    return found


def is_surely_western(text: str) -> bool:
    return _SURELY_WESTERN.sub("", text).isascii()


def is_garbled(text: str) -> bool:
    """Whether most of what lies beyond ASCII in this Windows-1252 reading is no Western writing."""
    runs = [(len(run[0]), bool(_WESTERN_RUN.match(text, run.start()))) for run in _RUN.finditer(text)]
    unassigned = re.search("[\udc80-\udcff]", text)
    return bool(unassigned) or sum(-length if western else length for length, western in runs) > 0


def require_legible(text: str, encodings: Sequence[str], place: str, remedy: str) -> None:
    """Refuse, or warn of, text that was read in the first of `encodings` but may be in another."""
    if text.isascii() or not encodings:
        return
    words = list(dict.fromkeys(_WORD.findall(text)))
    raw = "\n".join(words[:_SAMPLE_WORDS]).encode(encodings[0], "surrogateescape")
    if encodings[0] == WESTERN and not is_garbled(text):
        if not is_surely_western(text):
            word = next((word for word in words if not is_surely_western(word)), words[0])
            message = f"{place} is not UTF-8, and was read in the encoding Windows-1252, as in '{word}'."
            warnings.warn(f"{message} If that is wrong: {remedy}", stacklevel=2)
        return
    found = readings(raw, encodings)
    if encodings[0] == WESTERN or len(set(found.values())) > 1:
        if _UTF8_IN_A_WORD.search(raw):
            raise InputError(
                f"{place} mixes UTF-8 with another encoding. Correct the odd letters, and save it as UTF-8."
            )
        raise InputError(f"{place} is not UTF-8, and does not say which encoding it is in. {_offer(found)}{remedy}")


def _offer(found: dict[str, str]) -> str:
    """The first words in the likeliest encodings, for the user to recognise."""
    from charset_normalizer.md import mess_ratio

    ranked = sorted(found, key=lambda encoding: round(mess_ratio(found[encoding], maximum_threshold=10), 1))
    shown = [f"'{' '.join(found[name].split()[:2])[:16]}' in {name}" for name in ranked if name != WESTERN][:6]
    return f"It reads {', '.join(shown)}. " if shown else ""
