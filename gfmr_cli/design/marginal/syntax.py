"""Finding mean(age=70) and slope(age, sex='F') in the text of a contrast."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from gfmr_cli.errors import InputError

_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_START = re.compile(rf"{_QUOTED}|(?<![\w.])(mean|slope)\s*\(")
_TOKEN = re.compile(rf"{_QUOTED}|.", re.DOTALL)


@dataclass(frozen=True)
class MarginalCall:
    values: tuple[tuple[str, str], ...]  # the covariates that are set, each with its value as text
    slope_of: str | None = None  # None for a mean


def split_calls(text: str, terms: Collection[str]) -> tuple[str, dict[str, MarginalCall]]:
    """Return the text with a quoted name in place of each call, and the calls by those names.

    One of the `terms` that only looks like a call, as a column named mean(FA) does, is left alone.
    """
    rest, calls, done, position = "", {}, 0, 0
    while match := _START.search(text, position):
        start, position = match.span()
        names = [x for x in terms if len(x) >= len(match[0]) and text.startswith(x, start)]
        if names or not match[1]:
            position = max([position, *(start + len(x) for x in names)])
            continue
        arguments, position = _arguments(text, position, match[1])
        name = text[start:position].replace("`", "'")
        calls[name] = _call(match[1], arguments, name)
        rest, done = f"{rest}{text[done:start]}`{name}`", position
    return rest + text[done:], calls


def _arguments(text: str, start: int, function: str) -> tuple[list[list[str]], int]:
    """Return each argument as [name] or [name, value], and where the call ends."""
    arguments, depth = [[""]], 0
    for match in _TOKEN.finditer(text, start):
        depth += (match[0] == "(") - (match[0] == ")")
        if depth < 0:
            return [list(map(_unquoted, x)) for x in arguments if "".join(x).strip()], match.end()
        if depth == 0 and match[0] == ",":
            arguments.append([""])
        elif depth == 0 and match[0] == "=" and len(arguments[-1]) == 1:
            arguments[-1].append("")
        else:
            arguments[-1][-1] += match[0]
    raise InputError(f"The bracket after {function} is never closed.")


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if re.fullmatch(_QUOTED, text) else text


def _call(function: str, arguments: list[list[str]], shown: str) -> MarginalCall:
    alone = [x[0] for x in arguments if len(x) == 1]
    values = tuple((x[0], x[1]) for x in arguments if len(x) == 2)
    if function == "mean" and alone:
        raise InputError(f"In {shown}, give '{alone[0]}' a value, as in mean(age=70, sex='F').")
    if function == "slope" and len(alone) != 1:
        raise InputError(
            f"In {shown}, name one covariate without a value, as in slope(age, sex='F')."
        )
    return MarginalCall(values, alone[0] if alone else None)
