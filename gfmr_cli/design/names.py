"""Names of columns and terms: finding them in expressions, sorting them, and making file labels."""

import re
import shlex
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from gfmr_cli.errors import InputError, nearest

MAX_LABEL = 80
_TO_ASCII = str.maketrans({"ß": "ss", "æ": "ae", "œ": "oe", "ø": "o", "ł": "l", "Ø": "O", "Ł": "L"})
_ALIAS = re.compile(r"\b_v(\d+)_\b")
_QUOTED = re.compile(r"""`([^`]*)`|Q\(\s*(?:"([^"]*)"|'([^']*)')\s*\)""")
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[\w.]+|.""", re.DOTALL)
_CONTINUES, _KEYWORD = r"[\w.]|\s*\(", r"|\s*=(?!=)"  # a longer word or a call; an argument's name


class Aliases:
    """Replaces names, which may hold any character, with Python identifiers, and back again.

    `noun` is what an error calls an unknown name. With `has_keywords`, a word before a single `=`
    is a keyword argument and not a name. `operators` are those that may join two names.
    """

    def __init__(
        self, names: Sequence[str], noun: str, has_keywords: bool = True, operators: str = "-+*:/"
    ) -> None:
        self.names, self.noun = list(names), noun
        self._continues = re.compile(_CONTINUES + _KEYWORD * has_keywords)
        known, operator = set(names), re.compile(rf"\s*[{operators}]\s*")
        # Without quotes, `2020` is a number and `a*b` is a product of two names.
        self._unquoted = [
            name
            for name in sorted(names, key=len, reverse=True)
            if not re.fullmatch(r"[\W\d]*", name)
            and not (len(parts := operator.split(name)) > 1 and known >= set(parts))
        ]

    def encode(self, text: str) -> str:
        """Return the text with each name, quoted or not, replaced by its identifier."""
        text, tokens, start = unicodedata.normalize("NFC", text), [], 0
        while start < len(text):
            if quoted := _QUOTED.match(text, start):
                token, start = self._alias(quoted[quoted.lastindex or 0]), quoted.end()
            elif name := self._unquoted_name(text, start):
                token, start = self._alias(name), start + len(name)
            else:
                token = next(_TOKEN.finditer(text, start))[0]
                start += len(token)
            tokens.append(token)
        return "".join(tokens)

    def found_in(self, text: str) -> set[str]:
        """Return the names that a text uses. A misspelt one is left for its parser to refuse."""
        with suppress(InputError):
            return self.names_in(self.encode(text))
        return set()

    def names_in(self, code: str) -> set[str]:
        """Return the names whose identifiers an encoded text holds."""
        return {self.name_of(alias[0]) for alias in _ALIAS.finditer(code)}

    def decode(self, text: str, written: Callable[[str], str] = str) -> str:
        """Return the text with each identifier replaced by its name, as `written` formats it."""
        return _ALIAS.sub(lambda alias: written(self.name_of(alias[0])), text)

    def name_of(self, identifier: str) -> str:
        alias = _ALIAS.fullmatch(identifier)
        if not alias or int(alias[1]) >= len(self.names):
            raise self._unknown(identifier)
        return self.names[int(alias[1])]

    def _unquoted_name(self, text: str, start: int) -> str | None:
        found = (name for name in self._unquoted if text.startswith(name, start))
        return next((x for x in found if not self._continues.match(text, start + len(x))), None)

    def _alias(self, name: str) -> str:
        if name not in self.names:
            raise self._unknown(name)
        return f"_v{self.names.index(name)}_"

    def _unknown(self, name: str) -> InputError:
        advice = nearest(name, self.names) if self.names else "Name a table with --covariates."
        return InputError(f"There is no {self.noun} '{name}'. {advice}")


def quote(name: str) -> str:
    """Return a name as it must be written in a formula."""
    if name.isidentifier():
        return name
    return f'Q("{name}")' if "`" in name else f"`{name}`"


def in_shell(text: str) -> str:
    """Return a text in quotes, as it must be typed on a command line."""
    return shlex.quote(text) if re.search(r'[`"$!\\]', text) else f'"{text}"'


def as_confound(name: str) -> str:
    """Return the option that adjusts for a column's levels."""
    return f"--confounds {in_shell(f'C({quote(name)})')}"


def normalise(text: str) -> str:
    """Normalise the case, spacing and Unicode form of a text, so that spellings can be compared."""
    if not text.isascii():
        letters = unicodedata.normalize("NFKC", text)
        text = "".join(letter for letter in letters if unicodedata.category(letter) != "Cf")
    return " ".join(text.casefold().split())


def natural_key(text: str) -> list[tuple[int, str]]:
    """Return a key for natural sorting, which ignores case and puts s2 before s10."""
    return [
        (0, part.lstrip("0").rjust(40, "0")) if i % 2 else (1, part)
        for i, part in enumerate(re.split(r"([0-9]+)", text.casefold()))
    ]


def make_labels(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Return a label for each name, for use in file names.

    Labels are ASCII letters and digits, in camel case. They differ from each other and from those
    `taken`, even on a file system that ignores case.
    """
    used, labels = {label.lower() for label in taken}, []
    for name in names:
        spelt = re.sub(r"(?<=\d)\.(?=\d)", "p", name).translate(_TO_ASCII)
        letters = unicodedata.normalize("NFKD", spelt)
        plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
        first, *rest = re.findall(r"[A-Za-z0-9]+", plain) or ["term"]
        label = stem = (first + "".join(word[0].upper() + word[1:] for word in rest))[:MAX_LABEL]
        number = 1
        while label.lower() in used:
            number += 1
            label = f"{stem}{'v' if stem[-1].isdigit() else ''}{number}"
        used.add(label.lower())
        labels.append(label)
    return labels
