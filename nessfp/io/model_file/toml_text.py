"""Parse TOML, putting up with what word processors and habit do to it."""

import re
import tomllib
from typing import Any

from nessfp.errors import ModelError
from nessfp.io.decoding import MIB
from nessfp.io.tables.numerals import PLAIN_SIGNS

LARGEST_MODEL_FILE = 16 * MIB
DEEPEST_NESTING = 16
_LONGEST_KEY = 200

# An unclosed string matches too, or each of its quotation marks would start another search to the end.
_STRING_OR_COMMENT = re.compile(
    r"""("{3}[\s\S]*?(?:"{3}|\Z)|'{3}[\s\S]*?(?:'{3}|\Z)|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*)"""
)
_TYPOGRAPHY = PLAIN_SIGNS | str.maketrans("“”„‘’\u00a0\u202f", '"""\'\'  ')
# None of these is valid TOML as it stands, so mending it changes the meaning of no valid file.
_MENDS = (
    (re.compile(r"(?m)^```.*"), ""),
    (re.compile(r"(?<![\w.])\.(?=\d)"), "0."),
    (re.compile(r"(?<=\d)\.(?=[eE][+-]?\d|[\s,\]}])"), ".0"),
    (
        re.compile(
            r"(?m)^([ \t]*+[\w-]++ *= *[+-]?(?![1-9]\d{0,2},\d{3}\s)\d++),(?=\d+(?:[eE][+-]?\d+)?\s*$)"
        ),
        r"\1.",
    ),
    (re.compile(r"(?<=[\s=,\[])(?:True|TRUE)\b"), "true"),
    (re.compile(r"(?<=[\s=,\[])(?:False|FALSE)\b"), "false"),
)
_HINTS = (
    (r'= *"[^"]*\\', "write a path with / in place of \\"),
    (r"= *[+-]?\d+,\d", "write numbers with a decimal point, and no separator of thousands"),
    (r"^[^=\[\]]*$", "a title or remark needs # before it"),
    (r"""^[^"']*(?:[a-df-zA-DF-Z*/^][^"'=]*)$""", 'put text and formulas in quotation marks, as in "2*pi"'),
)


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """The file's tables. An error names the line, shows it, and suggests a cure where one is plain."""
    if len(text) > LARGEST_MODEL_FILE:
        raise ModelError(
            f"{source} is larger than the limit of {LARGEST_MODEL_FILE // MIB} MiB; use CSV tables"
        )
    _refuse_endless_keys(text, source)
    try:
        try:
            entries = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            entries = tomllib.loads(_mended(text))
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(str(error), text, source) from None
    except RecursionError:
        raise _too_deep(source) from None
    except ValueError:
        raise ModelError(f"{source} holds an integer of thousands of digits; shorten it") from None
    level = [entries]
    for _ in range(DEEPEST_NESTING):
        inner = (entry for part in level for entry in (part.values() if isinstance(part, dict) else part))
        level = [entry for entry in inner if isinstance(entry, dict | list)]  # type: ignore[misc]
    if level:
        raise _too_deep(source)
    return entries


def _mended(text: str) -> str:
    parts = _STRING_OR_COMMENT.split(text + "\n")
    parts[0::2] = [part.translate(_TYPOGRAPHY) for part in parts[0::2]]
    parts = _STRING_OR_COMMENT.split("".join(parts))  # curly quotation marks have now made more strings
    for pattern, replacement in _MENDS:
        parts[0::2] = [pattern.sub(replacement, part) for part in parts[0::2]]
    return "".join(parts)


def _refuse_endless_keys(text: str, source: str) -> None:
    """The parser takes a time that grows with the square of the number of dots in one key."""
    for line in text.split("\n"):
        if line.count(".") > _LONGEST_KEY:
            bare = _STRING_OR_COMMENT.sub("s", line)
            if any(piece.count(".") > _LONGEST_KEY for piece in re.split(r"[,=]", bare)):
                raise _too_deep(source)


def _too_deep(source: str) -> ModelError:
    return ModelError(f"{source} nests lists or tables more than {DEEPEST_NESTING} deep; flatten them")


def _syntax_error(message: str, text: str, source: str) -> ModelError:
    lines = text.rstrip("\n").split("\n")
    found = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", message)
    number = min(int(found[1]), len(lines)) if found and found[1] else len(lines)
    cause = (message[: found.start()] if found else message)[:200]
    line = lines[number - 1].strip()[:100]
    if re.match("Cannot (overwrite|declare)", cause):
        hint = "this name is defined twice; keep one"
    elif cause.startswith("Unclosed") or not (found and found[1]):
        hint = "check the commas, brackets and quotation marks up to here"
    else:
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "write name = value")
    return ModelError(f"{source}, line {number}: {line!r} is not valid TOML ({cause}); {hint}")
