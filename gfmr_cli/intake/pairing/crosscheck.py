"""Checking a pairing against the ID and session columns that were not used to make it."""

import itertools
from collections.abc import Mapping, Sequence

from gfmr_cli.errors import count
from gfmr_cli.intake.columns.evidence import Evidence, FileNames, LabelledCurves
from gfmr_cli.intake.columns.roles import Role
from gfmr_cli.intake.loading.paths import SAVED_IMAGE
from gfmr_cli.intake.pairing.ids import are_serial, id_key
from gfmr_cli.intake.pairing.numbering import are_counted
from gfmr_cli.intake.pairing.pairs import Pairing
from gfmr_cli.intake.pairing.sessions import bare_session, path_label, same_session, session_word
from gfmr_cli.runtime.progress import Monitor


def crosscheck(pairing: Pairing, rows: Mapping[int, int], monitor: Monitor) -> None:
    """Warn where a session or ID column contradicts `rows`, the row of each included outcome."""
    table, roles, evidence, names = pairing.table, pairing.roles, pairing.evidence, pairing.names

    def notice(column: str, wrong: Mapping[int, str], advice: str) -> None:
        """Report the outcomes in `wrong`, which maps each to the label that it carries."""
        for i, label in itertools.islice(wrong.items(), 1):
            cell = table.cells(column)[rows[i]]
            more = f" The same goes for {count(len(wrong) - 1, 'other')}." * (len(wrong) > 1)
            monitor.notice(
                f"{names[i]} belongs to {label}, but column '{column}' is {cell} in the row that "
                f"it is paired with (line {table.lines[rows[i]]}).{more} {advice}"
            )

    if isinstance(evidence, FileNames) and SAVED_IMAGE.search(names[0]):
        return
    keys = [key.name for key in roles.keys]
    for name in keys[1:] if isinstance(evidence, FileNames) else ():
        cells = table.cells(name)
        used = {id_key(cells[row]) for row in rows.values()}
        if ("0",) in map(id_key, cells) and ("0",) not in used and ("1",) in used:
            monitor.notice(
                f"Column '{name}' counts from 0, but no image is numbered 0. Images numbered 1 are "
                "paired with the rows numbered 1. Check that the paths do not count from 1, which "
                "would pair each image with the wrong row."
            )
    for column in (x for x in roles.columns if x.name not in keys and x.role is not Role.POINT):
        name, cells = column.name, table.cells(column.name)
        if word := session_word(name, cells):
            seen = _outcome_sessions(evidence, name, word, max(cells))
            wrong = {
                i: seen[i]
                for i, row in rows.items()
                if seen and seen[i] and cells[row] and not same_session(seen[i], cells[row])
            }
            pairs = {(seen[i], cells[row]) for i, row in rows.items()} if wrong else set()
            if not (len(keys) > 1 and _are_names_of_sessions(pairs)):
                notice(name, wrong, "Check that the covariates are from these sessions.")
        elif column.role is Role.ID and isinstance(evidence, FileNames) and not are_serial(cells):
            hits = evidence.by_id(table, name).hits
            wrong = {i: cells[min(hits[i])] for i, x in rows.items() if x not in hits.get(i, [x])}
            if wrong and len(hits) > len(names) / 2 and not are_counted(table, evidence, name):
                notice(name, wrong, "Check the pairing in design.tsv.")


def _are_names_of_sessions(pairs: set[tuple[str, str]]) -> bool:
    """Return whether each numbered session has a word of its own, such as pre or post."""
    are_unlike = all(x[-1:].isdigit() and not any(map(str.isdigit, y)) for x, y in pairs)
    return are_unlike and len(pairs) == len({x for x, _ in pairs}) == len({y for _, y in pairs})


def _outcome_sessions(evidence: Evidence, name: str, word: str, example: str) -> Sequence[str]:
    """Return each outcome's session or run, according to its own path or labels."""
    if isinstance(evidence, FileNames):
        return [path_label(x, word) or bare_session(x, example) for x in evidence.longer_parts]
    if isinstance(evidence, LabelledCurves):
        labels = {x: evidence.labels.cells(x) for x in evidence.labels.names}
        words = {x: session_word(x, cells) for x, cells in labels.items()}
        alike = [x for x, kind in words.items() if kind and (kind == "run") == (word == "run")]
        return labels[name if name in alike else alike[0]] if alike else ()
    return ()
