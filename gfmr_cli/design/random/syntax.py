"""Finding random terms, such as (time | id), in a formula whose column names are encoded.

The notation is that of Bates, Mächler, Bolker and Walker (2015), Journal of Statistical Software
67(1), Table 2.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from gfmr_cli.design.names import Aliases
from gfmr_cli.errors import InputError

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|\|\|?|[()]""")
_COLUMN = re.compile(r"\s*(?:C\(\s*([\w.]+)\s*\)|([\w.]+))\s*")
PLACEHOLDER = "_random_"


@dataclass(frozen=True)
class Bar:
    """The two sides of a random term's bar, still encoded."""

    effects: str
    grouping: str
    is_double: bool

    def factors(self, aliases: Aliases) -> list[tuple[str, ...]]:
        """Return each grouping factor's columns: family/id gives (family,) and (family, id)."""
        factors: list[tuple[str, ...]] = [()]
        for level in self.grouping.split("/"):
            found = [_COLUMN.fullmatch(part) for part in level.split(":")]
            if not all(found):
                raise InputError(
                    f"'{aliases.decode(self.grouping).strip()}' is not a grouping factor. After "
                    "the bar, name one column, or nested ones as in (1 | family/id)."
                )
            factors.append((*factors[-1], *(aliases.name_of(x[1] or x[2]) for x in found if x)))
        return factors[1:]


def split_bars(code: str) -> tuple[str, list[Bar]]:
    """Return the code with PLACEHOLDER in place of each random term, and those terms."""
    rest, bars, done, depth, opened, bar = "", [], 0, 0, 0, None
    for token in _TOKEN.finditer(code):
        depth += (token[0] == "(") - (token[0] == ")")
        if token[0] == "(" and depth == 1:
            opened, bar = token.start(), None
        elif token[0].startswith("|") and depth == 1 and not bar:
            bar = token
        elif token[0] == ")" and depth == 0 and bar and not re.search(r"\w$", code[:opened]):
            sides = code[opened + 1 : bar.start()], code[bar.end() : token.start()]
            bars.append(Bar(*sides, is_double=bar[0] == "||"))
            rest, done = rest + code[done:opened] + PLACEHOLDER, token.end()
    return rest + code[done:], bars


def grouping_columns(text: str, columns: Sequence[str]) -> tuple[set[str], set[str]]:
    """Return the columns after a formula's bars, and those that it uses anywhere else.

    A formula that cannot be read is left for its parser to refuse.
    """
    aliases = Aliases(columns, "column")
    with suppress(InputError):
        fixed, bars = split_bars(aliases.encode(text))
        grouping, others = " ".join(x.grouping for x in bars), [x.effects for x in bars]
        return aliases.names_in(grouping), aliases.names_in(" ".join([fixed, *others]))
    return set(), set()
