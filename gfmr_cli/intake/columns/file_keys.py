"""Choosing the key columns that pair rows with files. The paths outrank the columns' names."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from gfmr_cli.design.names import natural_key
from gfmr_cli.errors import InputError, listing
from gfmr_cli.intake.columns.evidence import FileNames, ListedFiles
from gfmr_cli.intake.columns.heuristics import could_be_ids, given_id_columns
from gfmr_cli.intake.columns.roles import ColumnOptions, Key, Role
from gfmr_cli.intake.pairing.ids import are_serial, are_short_numbers, id_key
from gfmr_cli.intake.pairing.matching import Hits, n_ids_found, unique_pairs
from gfmr_cli.intake.pairing.sessions import Strength, best_match, may_be_session
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import looks_numeric
from gfmr_cli.tables.reading import Table, clean_text

MAX_KEYS = 4  # a subject, a session, a run and one more
_COVARIATE_NAME = re.compile(r"(?i)(?<![a-z])(age|days?|months?|dose)(?![a-z])")
_YEAR = re.compile(r"(19|20)\d\d")
_ID_OR_ORDER = (
    "If the column holds IDs, name it with --id-column. If not, use --match order to pair the "
    "images with the rows in order."
)


@dataclass(frozen=True)
class _KeyCandidate:
    """An ID column, any columns that tell its scans apart, and the file-to-row pairs they give."""

    keys: tuple[Key, ...]
    hits: Hits
    pairs: dict[int, int]

    @property
    def name(self) -> str:
        return self.keys[0].name


@dataclass(frozen=True)
class KeySearch:
    """Searches the table for the columns that are found in the files' paths."""

    table: Table
    files: FileNames
    options: ColumnOptions
    paths: list[str]  # the columns of paths
    ids: list[str]  # the columns that look like IDs by themselves

    def keys(self, monitor: Monitor) -> tuple[Key, ...]:
        """Return the keys, preferring a path column to IDs. No keys means pairing by order.

        If none fits all files, return the best, so that pairing can report what fails.
        """
        if isinstance(self.files, ListedFiles):
            return (Key(Role.PATH, self.files.columns[0]),)
        if self.options.match == "order":
            return ()
        if (given := self.options.image_column) or (self.paths and not self.options.id_column):
            names = [clean_text(given)] if given else self.paths
            found = {name: self.files.by_path(self.table, name) for name in names}
            complete = {name: x for name, x in found.items() if len(x) == len(self.files.files)}
            nearest = max(found, key=lambda name: len(found[name]))
            if complete or found[nearest] or given or not self.ids:
                column = _agreed(complete, "--image-column") if complete else nearest
                return (Key(Role.PATH, column),)
        if len(names := given_id_columns(self.table, self.options)) > 1:
            return Key(Role.ID, names[0]), *(Key(Role.SESSION, name) for name in names[1:])
        return self._by_ids(monitor)

    def other_ids(self, keys: tuple[Key, ...]) -> Iterator[str]:
        """Yield the columns that appear in the paths as IDs do, and so are not covariates."""
        by_id = keys[0].name if keys and keys[0].role is Role.ID else None
        for name in self._others():
            cells = self.table.cells(name)
            is_short = are_short_numbers(cells)
            if not name or not self._may_be_second_id(name, cells):
                continue
            if is_short and by_id is not None:  # Ages are short too, and may be in the paths.
                numbers = (id_key(x)[-1:] for x in self.table.cells(by_id))
                yield from [name] * (list(map(id_key, cells)) == list(numbers))
            elif keys or not are_serial(cells):
                hits = self.files.by_id(self.table, name).hits
                is_found = len(hits) == len(self.files.files) or not is_short
                if is_found and self._covers_most(hits) and self._agrees(hits, keys):
                    yield name

    def _may_be_second_id(self, name: str, cells: Sequence[str]) -> bool:
        """Rule out sessions, and covariates such as age that are often in a file's name."""
        distinct = len(set(cells))
        if _COVARIATE_NAME.search(name) or may_be_session(name, cells):
            return False
        if distinct < len(cells):  # A subject's code may repeat; a year or a site repeats more.
            are_codes = all(re.search(r"\d", x) and not _YEAR.fullmatch(x) for x in cells)
            return are_codes and not are_short_numbers(cells) and 4 * distinct >= len(cells)
        return True

    def _by_ids(self, monitor: Monitor) -> tuple[Key, ...]:
        """Return the keys of the ID column that pairs the most files."""
        n = len(self.files.files)
        id_like = [self._candidate(name) for name in self.ids]
        if complete := [x for x in id_like if len(x.pairs) == n]:
            _agreed({x.name: x.pairs for x in complete}, "--id-column")
        if self.options.id_column or (sure := [x for x in complete if not self._is_serial(x)]):
            return (id_like if self.options.id_column else sure)[0].keys
        others = [x for x in map(self._candidate, self._others()) if self._covers_most(x.pairs)]
        # Row numbers fit any numbered files, so they count only if nothing else matches.
        informative = [x for x in id_like if self._covers_most(x.hits) and not self._is_serial(x)]
        informative += [
            x for x in others if not self._is_serial(x) and (not complete or not self._is_short(x))
        ]
        # An ID that is in the paths wins even if it lacks some files, so that errors name it.
        candidates = informative or id_like or [x for x in others if not self._is_plain_index(x)]
        if not candidates:
            self._refuse_contradicted_order()
            return ()
        best = max(candidates, key=lambda x: (len(x.pairs), n_ids_found(x.hits)))
        if len(best.pairs) == n:
            _agreed({x.name: x.pairs for x in candidates if len(x.pairs) == n}, "--id-column")
        if best.name not in self.ids and self._is_short(best):
            self._check_short_ids(best, monitor)
        return best.keys

    def _others(self) -> list[str]:
        """Return the columns that are neither paths nor named IDs, but whose cells could be IDs."""
        excluded = {*self.paths, *self.ids}
        names = (name for name in dict.fromkeys(self.table.header) if name not in excluded)
        return [name for name in names if could_be_ids(self.table.cells(name))]

    def _candidate(self, name: str) -> _KeyCandidate:
        """Pair by the column `name`, adding session columns while its IDs are ambiguous."""
        keys, hits = [Key(Role.ID, name)], self.files.by_id(self.table, name).hits
        may_repeat = name in self.ids or (self._covers_most(hits) and n_ids_found(hits) > 2)
        while may_repeat and len(unique_pairs(hits)) < len(hits) and len(keys) < MAX_KEYS:
            found = {
                other: narrowed
                for other in self._may_tell_apart(hits, [key.name for key in keys])
                if (narrowed := self.files.narrowed(hits, self.table, name, other))
                and narrowed.strength > Strength.NONE
                and narrowed.hits != hits
            }
            if not (best := best_match(list(found.values()))) or best.is_ambiguous:
                break
            other = next(other for other, x in found.items() if x.score == best.score)
            keys.append(Key(Role.SESSION, other))
            hits = best.hits
        return _KeyCandidate(tuple(keys), hits, unique_pairs(hits))

    def _may_tell_apart(self, hits: Hits, excluded: list[str]) -> Iterator[str]:
        """Yield the columns that look like sessions, and then those that vary within a subject."""
        names = [x for x in dict.fromkeys(self.table.names) if x not in (*excluded, *self.paths)]
        columns = {name: self.table.cells(name) for name in names}
        sessions = [name for name in names if may_be_session(name, columns[name])]
        yield from sessions
        for name, cells in columns.items():
            varies = any(len({cells[row] for row in rows}) > 1 for rows in set(hits.values()))
            if name not in sessions and varies:
                yield name

    def _check_short_ids(self, candidate: _KeyCandidate, monitor: Monitor) -> None:
        """Refuse or report short numbers under an ordinary name, which may match by chance."""
        files, name = self.files.files, candidate.name
        start = f"Column '{name or '(unnamed)'}' of {self.table.path} looks like IDs"
        if unmatched := [file for i, file in enumerate(files) if i not in candidate.hits]:
            raise InputError(
                f"{start}, but none of them matches {listing(unmatched)}.\n{_ID_OR_ORDER}"
            )
        if candidate.pairs == {i: i for i in range(len(self.table.rows))}:
            return
        if not name or (self._is_serial(candidate) and name in self.options.in_terms([name])):
            unnamed = "If the column holds IDs, name it id. If not, use --match order."
            raise InputError(
                f"{start}, but pairing by those IDs and pairing by order give different pairs.\n"
                f"{_ID_OR_ORDER if name else unnamed}"
            )
        if self._is_serial(candidate):
            monitor.notice(
                f"The images are paired by '{name}', because that column's numbers are in the file "
                "names. If that is a coincidence, and the rows are in the images' order, use "
                "--match order."
            )

    def _refuse_contradicted_order(self) -> None:
        """Refuse pairing by order if a group's name in the paths disagrees with its row."""
        files = self.files.files
        for name in self.table.names if len(files) == len(self.table.rows) else ():
            cells = self.table.cells(name)
            if not all(cells) or any(map(looks_numeric, cells)):
                continue
            hits = self.files.by_id(self.table, name).hits
            row = next((file for file, rows in hits.items() if file not in rows), None)
            if row is not None and len(hits) == len(files) and n_ids_found(hits) > 1:
                raise InputError(
                    f"By order, {files[row]} would be paired with line {self.table.lines[row]} of "
                    f"{self.table.path}, where '{name}' is '{cells[row]}'. The image's path has "
                    "another value of that column.\n"
                    "Add a column of IDs or paths, or use --match order if that pairing is right."
                )

    def _covers_most(self, found: Mapping[int, object]) -> bool:
        return len(found) > max(2, min(len(self.files.files), len(self.table.rows)) / 2)

    def _is_serial(self, candidate: _KeyCandidate) -> bool:
        return are_serial(self.table.cells(candidate.name))

    def _is_short(self, candidate: _KeyCandidate) -> bool:
        cells = self.table.cells(candidate.name)
        return are_short_numbers(cells) or are_serial(cells)

    def _is_plain_index(self, candidate: _KeyCandidate) -> bool:
        """Return whether this is an unnamed sorted index, as pandas and R write one.

        It says no more than the order of the rows does.
        """
        cells = list(self.table.cells(candidate.name))
        return not candidate.name and cells == sorted(cells, key=natural_key)

    def _agrees(self, hits: Hits, keys: tuple[Key, ...]) -> bool:
        """Return whether these hits agree with those of the first key for most files."""
        key_hits = self.files.by_key(self.table, keys[0]) if keys else hits
        return sum(not x.isdisjoint(key_hits.get(i, ())) for i, x in hits.items()) > len(hits) / 2


def _agreed(pairings: Mapping[str, object], option: str) -> str:
    """Return the first column's name, after refusing columns that pair the files differently."""
    first, *others = pairings
    for other in others:
        if pairings[other] != pairings[first]:
            raise InputError(
                f"Columns '{first}' and '{other}' both match the paths of the images, but pair "
                "them with different rows.\n"
                f"Choose one column with {option}."
            )
    return first
