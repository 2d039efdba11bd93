"""Users' names for things: finding them in an expression, sorting them, and labels for files."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from gfmr_cli.errors import InputError, nearest

MAX_LABEL = 80
_PLAIN = str.maketrans({"ß": "ss", "æ": "ae", "œ": "oe", "ø": "o", "ł": "l", "Ø": "O", "Ł": "L"})
_ALIAS = re.compile(r"\b_v(\d+)_\b")
_QUOTED = re.compile(r"""`([^`]*)`|Q\(\s*(?:"([^"]*)"|'([^']*)')\s*\)""")
_OTHER = re.compile(r"""'[^']*'|"[^"]*"|[\w.]+|.""", re.DOTALL)
_CONTINUES, _KEYWORD = r"[\w.]|\s*\(", r"|\s*=(?!=)"  # a longer word or a call; an argument's name


class Aliases:
    """Swaps names, which may hold any character, for Python identifiers, and back."""

    def __init__(self, names: Sequence[str], noun: str, has_keywords: bool = True) -> None:
        self.names, self.noun = list(names), noun
        self._continues = re.compile(_CONTINUES + _KEYWORD * has_keywords)
        known = set(names)
        # Written bare, `2020` is a number and `a*b` is a product of two names.
        self._bare = [
            name
            for name in sorted(names, key=len, reverse=True)
            if not re.fullmatch(r"[\W\d]*", name)
            and not (len(parts := re.split(r"\s*[-+*:/]\s*", name)) > 1 and known >= set(parts))
        ]

    def hide(self, text: str) -> str:
        text, pieces, at = unicodedata.normalize("NFC", text), [], 0
        while at < len(text):
            if quoted := _QUOTED.match(text, at):
                piece, at = self._alias(quoted[quoted.lastindex or 0]), quoted.end()
            elif name := self._bare_name(text, at):
                piece, at = self._alias(name), at + len(name)
            else:
                piece = next(_OTHER.finditer(text, at))[0]
                at += len(piece)
            pieces.append(piece)
        return "".join(pieces)

    def found_in(self, text: str) -> set[str]:
        """The names that a text uses. Any that it misspells is for its own parser to refuse."""
        with suppress(InputError):
            return {self.name_of(alias[0]) for alias in _ALIAS.finditer(self.hide(text))}
        return set()

    def show(self, text: str, written: Callable[[str], str] = str) -> str:
        return _ALIAS.sub(lambda alias: written(self.name_of(alias[0])), text)

    def name_of(self, identifier: str) -> str:
        alias = _ALIAS.fullmatch(identifier)
        if not alias or int(alias[1]) >= len(self.names):
            raise self._unknown(identifier)
        return self.names[int(alias[1])]

    def _bare_name(self, text: str, at: int) -> str | None:
        for name in self._bare:
            if text.startswith(name, at) and not self._continues.match(text, at + len(name)):
                return name
        return None

    def _alias(self, name: str) -> str:
        if name not in self.names:
            raise self._unknown(name)
        return f"_v{self.names.index(name)}_"

    def _unknown(self, name: str) -> InputError:
        advice = nearest(name, self.names) if self.names else "Give --covariates."
        return InputError(f"There is no {self.noun} '{name}'. {advice}")


def quote(name: str) -> str:
    """A name as a formula can hold it."""
    if name.isidentifier():
        return name
    return f'Q("{name}")' if "`" in name else f"`{name}`"


def fold(text: str) -> str:
    """What is left of a level without its case, its spacing and its Unicode form."""
    if not text.isascii():
        letters = unicodedata.normalize("NFKC", text)
        text = "".join(letter for letter in letters if unicodedata.category(letter) != "Cf")
    return " ".join(text.casefold().split())


def natural(text: str) -> list[tuple[int, str]]:
    """A sort key that ignores case and puts s2 before s10."""
    return [
        (0, part.lstrip("0").rjust(40, "0")) if i % 2 else (1, part)
        for i, part in enumerate(re.split(r"([0-9]+)", text.casefold()))
    ]


def make_labels(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """ASCII letters and digits, camel-cased, and distinct even where file names ignore case."""
    used, labels = {label.lower() for label in taken}, []
    for name in names:
        letters = unicodedata.normalize(
            "NFKD", re.sub(r"(?<=\d)\.(?=\d)", "p", name).translate(_PLAIN)
        )
        plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
        first, *rest = re.findall(r"[A-Za-z0-9]+", plain) or ["term"]
        label = stem = (first + "".join(word[0].upper() + word[1:] for word in rest))[:MAX_LABEL]
        copy = 1
        while label.lower() in used:
            copy += 1
            label = f"{stem}{'v' if stem[-1].isdigit() else ''}{copy}"
        used.add(label.lower())
        labels.append(label)
    return labels
