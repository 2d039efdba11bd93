"""Recognising a column of people by what the table shows, whatever the column is called.

Sites and families repeat as well, may be part of a scan's ID, and share some covariates. Only a
person has each visit once, so nothing is sure without visits.
"""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from gfmr_cli.intake.columns.roles import Role, Roles
from gfmr_cli.intake.pairing.ids import id_key, plain_integer, tokens
from gfmr_cli.intake.pairing.sessions import may_be_session
from gfmr_cli.tables.cells import looks_numeric
from gfmr_cli.tables.reading import Table

MIN_PEOPLE = 3
FEW_SCANS = 3  # No site has so few scans on average.
MANY_SCANS = 12  # More of them on average need as many people too.
MAX_EXAMINED, MAX_COMPARED = 20, 60  # columns, in a table of thousands
MAX_PAIRS = 400  # of rows with the same value, on which the other columns are compared
# The number of exceptions that chance would give, for their absence to count. Chance gives none
# with a probability of about exp(-that).
WEAK, CLEAR = 1.5, 3.5

GROUP_NAME = re.compile(
    r"(?i)^name$|fam|twin|pair|mother|father|site|cent[er]{2}|scanner|batch|group|cohort|diag|dx"
)
_OTHER_UNIT = re.compile(
    r"(?i)sibling|sibship|household|litter|cage|pedigree|match|dyad|couple|school|hospital"
    r"|(?<![a-z])(age|fid|dose|rater)(?![a-z])"
)
_SEX = re.compile(r"(?i)(?<![a-z])(sex|(pt)?gender|(fe)?male)(?![a-z])|^m/f$")
_TIME = re.compile(
    r"(?i)visit|session|follow|(?<![a-z])(time(point)?|year|yr|month|week|day|wave|tp)s?(?![a-z])"
)
_VISIT = (
    r"(?:ses|sess|session|visit|wave|time|timepoint|tp|mri?|scan|run|fu|month|week|year|[vtmy])"
    r"[_-]?\d{1,3}|ses-[a-z\d]+|bl|base_?line|follow[_-]?up\d*|fu|pre|post|(?:re)?test"
)
_VISIT_LABEL = re.compile(rf"(?i)(?:{_VISIT})(?![^\W_])")
_VISIT_SUFFIX = re.compile(rf"(?i)(?:[_.-]|(?<=\d))(?:{_VISIT})(?:[_.-](?:{_VISIT}))*$")
_LONGITUDINAL = ".long."  # FreeSurfer names a scan's folder SCAN.long.PERSON.
_DATE = re.compile(r"(19|20)\d\d([-/.]?)[01]\d\2[0-3]\d([ T].*)?|\d\d?[-/.]\w{1,3}[-/.]\d\d(\d\d)?")

Pairs = Sequence[tuple[int, int]]


@dataclass(frozen=True)
class PersonColumn:
    """A column that may identify people, and the evidence for that in words."""

    name: str
    clues: tuple[str, ...]
    is_sure: bool


def find_person_column(table: Table, roles: Roles, are_told_apart: bool) -> PersonColumn | None:
    """Return the column that most likely identifies people who have several rows.

    If the rows `are_told_apart` by what is named as a subject's ID, a column must be part of it.
    """
    names = [x.name for x in roles.columns if x.name and x.role in (Role.COVARIATE, Role.ID)]
    names = [x for x in dict.fromkeys(names) if _may_be_people(x, table.cells(x))]
    names.sort(key=lambda name: not _are_codes(table.cells(name)))
    search = _PersonSearch(table, roles, are_told_apart)
    found = filter(None, map(search.examine, names[:MAX_EXAMINED]))
    return max(found, key=lambda x: (x.is_sure, len(x.clues)), default=None)


def without_visits(ids: Sequence[str]) -> list[str] | None:
    """Return IDs such as P01_MR2 without their visits, if people then repeat."""
    ids = [x.partition(_LONGITUDINAL)[0] for x in ids]
    stems = [_VISIT_SUFFIX.sub("", x) for x in ids]
    visits = {x[len(stem) :] for x, stem in zip(ids, stems, strict=True)}
    n = len(set(stems))
    are_visits = len(visits) <= max(n, FEW_SCANS) and all(stems)
    return stems if are_visits and MIN_PEOPLE < n < len(set(ids)) else None


@dataclass(frozen=True)
class _Clues:
    """What the table shows of one column. A field of text names another column, or is empty."""

    are_codes: bool
    is_numbered: bool
    part_of: str  # a scan's ID that contains this column's value
    constant: str  # It is the same wherever this column is.
    visit: str  # It gives visits, and differs wherever this column is the same.
    crossed: str  # It differs likewise, beyond doubt, but may be a condition or a matched group.

    @property
    def in_words(self) -> tuple[str, ...]:
        visit = self.visit or self.crossed
        clues = {
            "its values look like IDs": self.are_codes or self.is_numbered,
            f"its values are part of those of '{self.part_of}'": self.part_of,
            f"'{self.constant}' is constant for each of its values": self.constant,
            f"'{visit}' tells apart the rows that share a value": visit,
        }
        return tuple(clue for clue, holds in clues.items() if holds)


@dataclass(frozen=True)
class _PersonSearch:
    """Compares the columns that repeat with the table's other columns."""

    table: Table
    roles: Roles
    are_told_apart: bool

    def examine(self, name: str) -> PersonColumn | None:
        """Return the evidence that this column identifies people, or None if it is too little."""
        cells = self.table.cells(name)
        whole, rests = self._scan_id_with(_without_shared_ending(cells))
        are_codes, is_numbered = _are_codes(cells), _count_up(cells)
        are_names = not (are_codes or is_numbered) and _are_names(cells)
        may_be_ids = are_codes or is_numbered or are_names
        if not whole and (self.are_told_apart or not (may_be_ids or self._timed)):
            return None
        pairs, others = _pairs(cells), {x: y for x, y in self._columns.items() if x != name}
        n_people, n = len(set(cells) - {""}), len(cells) - cells.count("")
        are_few = n <= FEW_SCANS * n_people
        # In a larger group, M01 and V01 may as well number the mice or the volunteers.
        are_labels_clear = are_few or all(x[:2].isalpha() for x in rests)
        has_labels = are_labels_clear and _are_visit_labels(rests) and 2 * len(set(rests)) <= n
        n_baselines = n_people * (0.75 if are_few else 0.9)
        visit = self._visit_column(list(others), pairs, n_baselines) or whole * has_labels
        if not (whole or may_be_ids or visit):
            return None
        compared = list(others)[:MAX_COMPARED]
        clues = _Clues(
            are_codes=are_codes,
            is_numbered=is_numbered,
            part_of=whole,
            constant=next((x for x in compared if _is_constant(others[x], pairs)), ""),
            visit=visit,
            crossed=next((x for x in compared if _never_repeats(others[x], pairs, CLEAR)), ""),
        )
        sexes = (y for x, y in others.items() if _SEX.search(x))
        is_one_sex = all(_agreement(x, pairs)[0] >= 0.9 for x in sexes)
        if visit and whole:
            return PersonColumn(name, clues.in_words, is_one_sex)
        if self.are_told_apart or not is_one_sex or n_people <= MIN_PEOPLE:
            return None
        if visit and (clues.are_codes or (clues.is_numbered and clues.constant)):
            return PersonColumn(name, clues.in_words, bool(clues.constant))
        if are_names and len(clues.in_words) >= (1 if are_few or visit else 2):
            return PersonColumn(name, ("its values repeat evenly", *clues.in_words), False)
        # Scores repeat by chance, and the categories that are made of them are constant.
        is_crossed = clues.crossed and (visit or clues.is_numbered) and 4 * n_people <= 3 * n
        if not (clues.are_codes or whole or is_crossed):
            return None
        if are_few and clues.are_codes:
            needed = 1 if n_people >= 8 else 2 if n_people >= 6 else 3
        else:
            needed = 2 if are_few or visit else 3
        return PersonColumn(name, clues.in_words, False) if len(clues.in_words) >= needed else None

    @cached_property
    def _columns(self) -> dict[str, Sequence[str]]:
        names = (x.name for x in self.roles.columns if x.role is not Role.POINT)
        return {name or "(unnamed)": self.table.cells(name) for name in names}

    @cached_property
    def _scan_ids(self) -> list[str]:
        """The columns that name each scan."""
        texts = (x for x, cells in self._columns.items() if not looks_numeric(cells[0]))
        return [x for x in texts if len(set(self._columns[x])) == len(self.table.rows)]

    def _scan_id_with(self, cells: Sequence[str]) -> tuple[str, list[str]]:
        """Return a column of scan IDs that contain these cells, and what else they contain."""
        for name in self._scan_ids:
            given = zip(self._columns[name], cells, strict=True)
            rests = (_remainder(whole, part) for whole, part in given if part)
            found = list(itertools.takewhile(lambda rest: rest is not None, rests))
            if found and len(found) == len(cells) - cells.count(""):
                return name, [rest for rest in found if rest]
        return "", []

    def _visit_column(self, names: Sequence[str], pairs: Pairs, n_baselines: float) -> str | None:
        """Return a column of visits or times, of which no person has one twice.

        At least `n_baselines` rows must share a value, as they do not in years of education.
        Sessions and runs may be needed together.
        """
        timed = [x for x in names if x in self._timed][:MAX_COMPARED]
        options = [(x, self._columns[x]) for x in timed]
        if len(timed) > 1:
            rows = zip(*(self._columns[x] for x in timed[:3]), strict=True)
            options.append((timed[0], list(map(" ".join, rows))))
        for name, cells in options:
            if _never_repeats(cells, pairs, WEAK):
                commonest = max(Counter(filter(None, cells)).values())
                if commonest >= n_baselines:
                    return name
        return None

    @cached_property
    def _timed(self) -> set[str]:
        return {
            name
            for name, cells in self._columns.items()
            if may_be_session(name, cells) or _TIME.search(name) or _are_visit_labels(cells)
        }


def _is_constant(cells: Sequence[str], pairs: Pairs) -> bool:
    """Return whether a column differs within the pairs far less often than by chance."""
    agreement, n = _agreement(cells, pairs)
    differ = 1 - _chance_of_agreement(cells) if agreement > 0.8 else 0
    return n * differ >= 2 * WEAK and 1 - agreement <= differ / 5


def _never_repeats(cells: Sequence[str], pairs: Pairs, expected: float) -> bool:
    """Return whether a column hardly agrees within the pairs, as it would by chance."""
    agreement, n = _agreement(cells, pairs)
    chance = _chance_of_agreement(cells) if agreement < 0.1 else 0
    return n * chance >= expected and agreement <= chance / 10


def _agreement(cells: Sequence[str], pairs: Pairs) -> tuple[float, int]:
    """Return the fraction of the pairs without a missing cell that agree, and their number."""
    same = [cells[i].casefold() == cells[j].casefold() for i, j in pairs if cells[i] and cells[j]]
    return (sum(same) / len(same) if same else 1.0), len(same)


def _chance_of_agreement(cells: Sequence[str]) -> float:
    """Return the probability that two rows agree, from a sample that is spread over the table."""
    counts = Counter(filter(None, cells[:: len(cells) // 1000 | 1])).values()
    n = sum(counts)
    return sum(x * (x - 1) for x in counts) / max(n * (n - 1), 1)


def _pairs(cells: Sequence[str]) -> Pairs:
    """Return pairs of rows that have the same value."""
    repeated = (cell for cell, n in Counter(cells).items() if cell and n > 1)
    rows: dict[str, list[int]] = {cell: [] for cell in itertools.islice(repeated, MAX_PAIRS)}
    for row in itertools.compress(itertools.count(), map(rows.__contains__, cells)):
        rows[cells[row]].append(row)
    pairs = (pair for x in rows.values() for pair in itertools.combinations(x[:MANY_SCANS], 2))
    return list(itertools.islice(pairs, MAX_PAIRS))


def _may_be_people(name: str, cells: Sequence[str]) -> bool:
    """Return whether each value has a few rows, and is neither a quantity nor a known unit."""
    distinct = set(cells) - {""}
    n_people, n = len(distinct), len(cells) - cells.count("")
    if not MIN_PEOPLE <= n_people < n <= n_people * max(n_people, MANY_SCANS) or n < len(cells) / 2:
        return False
    sample = list(itertools.islice(filter(None, cells), 50))
    if any(looks_numeric(x) and not plain_integer(x).isdecimal() for x in sample):
        return False
    # site3 is a site, but site3_P07 may be a person.
    is_other = _names_a_unit(name) or all(len(tokens(x)) <= 2 and _names_a_unit(x) for x in sample)
    is_time = may_be_session(name, cells) or _TIME.search(name) or all(map(_DATE.fullmatch, sample))
    return not (is_other or is_time)


def _names_a_unit(text: str) -> bool:
    return bool(GROUP_NAME.search(text) or _OTHER_UNIT.search(text))


def _are_codes(cells: Sequence[str]) -> bool:
    """Return whether the cells are numbered labels of one form, such as P07, 007 or 12-034."""
    sample = list(itertools.islice(filter(None, cells), 200))
    if all(map(looks_numeric, sample)):
        return any(re.fullmatch(r"0\d+", x) for x in sample)
    is_range = re.compile(r"[1-9]\d?-\d\d?|.*[ <>+/(].*").fullmatch
    return all(re.search(r"\d", x) and not is_range(x) for x in sample)


def _are_names(cells: Sequence[str]) -> bool:
    """Return whether the cells are words or long numbers that nearly all have as many rows.

    Such are initials, animals' names and hospital numbers.
    """
    sizes = Counter(filter(None, cells))
    size, n_alike = Counter(sizes.values()).most_common(1)[0]
    is_name = re.compile(r"[^\W\d_][^\d]*|\d{4,}").fullmatch
    are_years = all(re.fullmatch(r"(19|20)\d\d", x) for x in sizes)
    is_even = 1 < size <= n_alike and n_alike >= max(2 * MIN_PEOPLE, 0.8 * len(sizes))
    return is_even and all(map(is_name, sizes)) and not are_years


def _count_up(cells: Sequence[str]) -> bool:
    """Return whether the cells are integers that rise, from 1 or from beyond most scores."""
    distinct = [plain_integer(x) for x in dict.fromkeys(cells[:1000]) if x]
    if len(distinct) < 2 * MIN_PEOPLE or not all(re.fullmatch(r"\d{1,18}", x) for x in distinct):
        return False
    numbers = list(map(int, distinct))
    return not 1 < numbers[0] < 100 and all(a < b for a, b in itertools.pairwise(numbers))


def _without_shared_ending(cells: Sequence[str]) -> Sequence[str]:
    """Return P01_base and P02_base as P01 and P02, which the scans' IDs may contain."""
    ending = re.search(r"[_.-][^\W\d_]+$", next(filter(None, cells)))
    if not ending or not all(x.endswith(ending[0]) for x in cells if x):
        return cells
    return [x.removesuffix(ending[0]) for x in cells]


def _are_visit_labels(cells: Sequence[str]) -> bool:
    labels = set(cells) - {""}
    return bool(labels) and all(map(_VISIT_LABEL.match, labels))


def _remainder(whole: str, part: str) -> str | None:
    """Return what follows `part` in a scan's ID, or else what precedes it; None if it is absent."""
    words, wanted = [x.text for x in tokens(whole)], list(id_key(part))
    for start in range(len(words) - len(wanted) + 1):
        if wanted and words[start : start + len(wanted)] == wanted:
            rest = "-".join(words[start + len(wanted) :] or words[:start])
            return rest.partition("-long-")[0]
    return None
