"""Reading TOML, with errors in a modeller's terms."""

import os
import re
import tomllib
from typing import Any

from ecojax.core.errors import InputError
from ecojax.files.source import read_source


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    text = read_source(path).text
    # tomllib takes quadratic time over a dotted key.
    if re.search(r"(?m)^[ \t\[]*(?:[\w\"' -]{1,200}\.){50}", text):
        raise InputError(f"{path}: a key is nested too deeply.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip("\n").split("\n")
        found = re.search(r"at line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()[:200].encode(errors="replace").decode()
        raise InputError(f"{path}, line {number}: {_explain(str(error), line)}\n    {line}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: a value is nested too deeply or has too many digits.") from None


def _explain(error: str, line: str) -> str:
    key, equals, value = (part.strip() for part in line.split("#")[0].partition("="))
    if "overwrite" in error or "twice" in error:
        return f"'{key}' is given twice. Keep one."
    if re.search("[“”‘’]", line):
        return 'curly quotes are not TOML. Use straight ones: "...".'
    if not equals:
        return f"expected name = value or a [table]. {error}."
    if derivative := re.fullmatch(r"d(\w+)/dt|(\w+)'", key):
        return f"write the state's name alone on the left: {derivative[1] or derivative[2]} = ..."
    if re.fullmatch(r"\w+\[.*\]", key):
        return f'a key with a subscript needs quotes: "{key}" = {value}'
    if not key.isascii() and key[0] not in "\"'":
        return f'a name with Greek or other special letters needs quotes: "{key}" = {value}'
    if re.fullmatch(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?", value):
        return f"a number takes a decimal point and no comma: {key} = {value.replace(',', '.')}"
    if value.count('"') % 2:
        return 'the quotes are not closed. An expression over several lines needs triple quotes: """...""".'
    if value.startswith("["):
        return f'in a list, write numbers as 0.5 and anything else in quotes, as in ["I <= 0.1"]. {error}.'
    if value and value[0] not in "\"'{" and re.fullmatch(r'[\w-]+|".*"', key):
        return f'an expression needs quotes: {key} = "{value.rstrip(";")}"'
    return f"this is not valid TOML. {error}."
