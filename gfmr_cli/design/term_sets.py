"""The sets of terms that a user can test: one term, one contrast, or several in an F test."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from gfmr_cli.design.matrix import Design
from gfmr_cli.design.meaning.coefficients import Coefficients
from gfmr_cli.design.names import make_labels
from gfmr_cli.design.terms import Term
from gfmr_cli.errors import InputError, nearest


@dataclass(frozen=True)
class TermSet:
    name: str
    label: str
    parts: tuple[str, ...]  # the labels of the terms and contrasts that are zero under the null

    @property
    def is_single_term(self) -> bool:
        return self.parts == (self.label,)


class TermSetFinder:
    """Finds sets of terms by name or label, and defines new ones for F tests.

    A formula term with several columns, or an F test, never gets the label of a single column.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        design: Design,
        reserved: Sequence[str],
        earlier: Sequence[TermSet] = (),
    ) -> None:
        """`terms` are those of the design, and then the contrasts.

        `earlier` F tests keep their labels, and can be found by name or redefined.
        """
        self._coefficients = Coefficients(design)
        self._terms = {x.label: TermSet(x.name, x.label, (x.label,)) for x in terms}
        self._named: dict[str, TermSet] = {}
        self._used_labels = [*reserved, *self._terms]
        for term in design.formula_terms:
            parts = tuple(terms[j].label for j in term.columns)
            term_set = self._terms[parts[0]]
            if len(parts) > 1:
                term_set = TermSet(term.name, self._new_label(term.short_name), parts)
                self._named[term_set.label] = term_set
            self._named = {term.name: term_set, term.short_name: term_set, **self._named}
        self._named |= {x.name: x for x in self._terms.values()} | self._terms
        self._earlier = {x.name: x for x in earlier if x.label not in self._named}
        for term_set in self._earlier.values():
            self._named |= {term_set.name: term_set, term_set.label: term_set}
            self._used_labels.append(term_set.label)

    def find(self, name: str) -> TermSet:
        if name in self._named:
            return self._named[name]
        matches = {x for known, x in self._named.items() if _match_key(known) == _match_key(name)}
        if not matches and (term := self._other_spelling(name)):
            return self._terms[term.label]
        if len(matches) != 1:
            labels = dict.fromkeys(x.label for x in self._named.values())
            raise InputError(f"There is no term '{name}' to test. {nearest(name, labels)}")
        return matches.pop()

    def _other_spelling(self, name: str) -> Term | None:
        """Return the term that is spelled so. A coefficient that is not fitted is refused."""
        known, key = self._coefficients, _match_key(name)
        found = {j for spelling, j in known.spellings.items() if _match_key(spelling) == key}
        if len(found) == 1:
            return known.fitted_term(found.pop())
        for absorbed in known.design.absorbed:
            factors = [part.factor for part in absorbed.product]
            names = ":".join(x.name for x in factors), ":".join(x.short_name for x in factors)
            if key in map(_match_key, names):
                raise InputError(known.why_absorbed(name))
        return None

    def define_f_test(self, text: str) -> TermSet:
        """Define an F test from `NAME=a,b`. It can then be found by that name."""
        name, _, listed = (part.strip() for part in text.partition("="))
        known, earlier = self._named.get(name), self._earlier.pop(name, None)
        try:
            named = {part for one in self._split(listed) for part in one.parts}
            parts = tuple(label for label in self._terms if label in named)
            if known and not known.is_single_term and known.parts == parts:
                return known
            if not name or (known and not earlier):
                raise InputError("The F test needs a name that no term, factor or other test has.")
        except InputError as error:
            raise InputError(f"In --f-test {text[:200]!r}:\n{error}") from None
        term_set = TermSet(name, earlier.label if earlier else self._new_label(name), parts)
        self._named |= {name: term_set, term_set.label: term_set}
        return term_set

    def _split(self, listed: str) -> list[TermSet]:
        """Find each set in a comma-separated list. A name may hold commas: `bs(age, df=4)`."""
        parts, found = listed.split(","), []
        names = [*self._named, *self._coefficients.spellings]
        known, longest = set(map(_match_key, names)), max(name.count(",") for name in names) + 1
        while parts:
            lengths = [k for k in range(1, longest + 1) if _match_key(",".join(parts[:k])) in known]
            size = max(lengths, default=1)
            found.append(self.find(",".join(parts[:size]).strip()))
            del parts[:size]
        return found

    def _new_label(self, name: str) -> str:
        self._used_labels += make_labels([name], self._used_labels)
        return self._used_labels[-1]


def _match_key(name: str) -> tuple[str, ...]:
    """Return a key that ignores spaces, quotes and the order of an interaction's factors."""
    return tuple(sorted(re.sub(r"""[\s`'"]""", "", name).split(":")))
