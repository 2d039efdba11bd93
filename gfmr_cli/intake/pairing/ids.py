"""Normalising IDs for comparison. They are split into words and numbers, so 1 is 001 but not 10."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

SUBJECT_WORDS = frozenset(["sub", "subj", "subject", "participant"])
LONG_ID = 4  # An ID of so many characters does not turn up by chance.
_FORMATTED_INTEGER = re.compile(r"\d+\.0|[1-9]\d{0,2}(,\d{3})+|\d(\.\d+)?[eE]\+(0?[3-9]|1\d)")

Words = tuple[str, ...]


class Token(NamedTuple):
    """A run of letters or of digits."""

    text: str
    written: str  # with its leading zeros
    is_attached: bool  # No separator stands before it.


@lru_cache(maxsize=2**13)  # Every column of a table is looked for in the same paths.
def tokens(text: str, exact: bool = False) -> tuple[Token, ...]:
    """Split text into tokens. Unless `exact`, case and leading zeros are ignored."""
    text = unicodedata.normalize("NFC", text)
    return tuple(
        Token(
            word[0] if exact else (word[0].lstrip("0") or "0").casefold(),
            word[0] if exact else word[0].casefold(),
            text[word.start() - 1 : word.start()].isalnum(),
        )
        for word in re.finditer(r"\d+|[^\W\d_]+", text)
    )


def plain_integer(identifier: str) -> str:
    """Undo what R, pandas or a spreadsheet does to an integer, as in 1e+05, 7.0 or 1,275,732."""
    if identifier.isdecimal() or not _FORMATTED_INTEGER.fullmatch(identifier):
        return identifier
    if "+" in identifier:
        return f"{Decimal(identifier):f}".partition(".")[0]
    return identifier.partition(".")[0].replace(",", "")


def id_tokens(
    identifier: str, exact: bool = False, labels: frozenset[str] = SUBJECT_WORDS
) -> Sequence[Token]:
    """Return an ID's tokens, without a leading label such as "sub"."""
    found = tokens(plain_integer(identifier), exact)
    return found[1:] if len(found) > 1 and found[0].text.casefold() in labels else found


def id_key(identifier: str, exact: bool = False) -> Words:
    """Return the key by which IDs are compared. sub-007, 007, 7 and 7.0 have the same key."""
    return tuple(token.text for token in id_tokens(identifier, exact))


def concatenate(sequence: Iterable[Token]) -> str:
    """Join tokens as an ID is written where no separator is allowed."""
    return "".join(token.written for token in sequence)


def needs_exact(ids: Iterable[str]) -> bool:
    """Return whether some IDs differ only in case or leading zeros."""
    distinct = set(ids)
    if all(x.isdecimal() and x[0] != "0" for x in distinct - {"", "0"}):
        return False
    n_keys = len({id_key(x) for x in distinct})
    return n_keys < len(distinct) and n_keys < len({id_key(x, exact=True) for x in distinct})


def are_short_numbers(ids: Sequence[str]) -> bool:
    return all(re.fullmatch(rf"\d{{0,{LONG_ID - 1}}}(\.0)?", x) for x in ids)


def are_serial(ids: Sequence[str]) -> bool:
    """Return whether the IDs may be mere row numbers, which would match any numbered files."""
    numbers = [re.fullmatch(r"(\d{1,9})(\.0)?", x) for x in ids if x]
    return all(number and int(number[1]) <= 2 * len(ids) for number in numbers)


def in_one_spelling(labels: Sequence[str]) -> list[str]:
    """Return each label as its ID is first written, so that 03 and 3.0 are one subject."""
    exact, spelling = needs_exact(labels), dict[object, str]()
    return [spelling.setdefault(id_key(label, exact) or label, label) for label in labels]
