"""The names of an atlas's regions, from a list, a table or XML."""

import csv
import re
from pathlib import Path
from xml.etree import ElementTree

from gfmr_cli.errors import InputError
from gfmr_cli.tables.cells import looks_numeric
from gfmr_cli.tables.text import read_text

_NAME_HEADERS = "name", "region", "label", "structure"
_NUMBER_HEADERS = "index", "id", "number", "value", "label"
_WITH_COLOUR = re.compile(r'(\d+)(?:\s+[\d.]+){3,}(?:\s+"?(.*?[^\d\s.].*?)"?)?')


def read_names(path: Path, present: set[int]) -> dict[int, str]:
    """Return the regions' names by number. `present` holds the numbers that the atlas uses."""
    text = read_text(path)
    names = _from_xml(text, path) if text.lstrip().startswith("<") else _from_rows(text, present)
    if not names:
        raise InputError(
            f"{path} names no regions.\nIt must have a number and a name on each line, or be a "
            "table with the columns index and name, or be FSL's or SPM's XML."
        )
    return names


def _from_xml(text: str, path: Path) -> dict[int, str]:
    try:
        root = ElementTree.fromstring(text[text.find("<atlas") :])
        # Where FSL keeps a volume for each region, an index counts those from 0, and the summary
        # image has one more. FSL's own files also say "Probabalistic".
        kind = root.findtext("header/type", "").strip().lower()
        shift = kind.startswith(("prob", "stat"))
        return dict(_parse_label(label, shift) for label in root.iter("label"))
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path} is not an atlas description of FSL or SPM: {error}.") from None


def _parse_label(label: ElementTree.Element, shift: int) -> tuple[int, str]:
    if "index" in label.attrib:
        return int(label.attrib["index"]) + shift, (label.text or "").strip()
    # SPM's index is the image's own value.
    return int(label.findtext("index", "")), label.findtext("name", "").strip()


def _from_rows(text: str, present: set[int]) -> dict[int, str]:
    """Read a list or a table of numbers and names. Return {} if it lacks either.

    A list of names alone is not accepted, because its numbering could start at 0 or at 1.
    """
    lines = [line.strip(" \r") for line in text.splitlines() if line.strip()[:1] not in ("", "#")]
    delimiter = next((mark for mark in "\t,;" if all(mark in line for line in lines)), None)
    if delimiter and not all(re.fullmatch(r'[\d\s.]+".*"', line) for line in lines):
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    else:
        rows = _split_at_blanks([line.strip() for line in lines])
    has_header = bool(rows) and not any(map(looks_numeric, rows[0]))
    header, rows = [x.lower() for x in rows[0]] if has_header else [], rows[has_header:]
    width = max(map(len, rows), default=0)
    columns = [[row[i] for row in rows if i < len(row) and row[i]] for i in range(width)]
    numeric = [i for i, cells in enumerate(columns) if all(map(looks_numeric, cells))]
    textual = [i for i in range(width) if i not in numeric]
    if not numeric or not textual:
        return {}

    def rank(i: int, preferred: tuple[str, ...]) -> int:
        """Rank a column by its header. A row index from pandas or R has none, and comes last."""
        title = header[i] if i < len(header) else "?"
        return preferred.index(title) if title in preferred else len(preferred) + (not title)

    # In AAL's own list an abbreviation comes before the name.
    candidates = textual[::-1] if not header and 0 in textual else textual
    name = min(candidates, key=lambda i: rank(i, _NAME_HEADERS))
    numeric.sort(key=lambda i: rank(i, _NUMBER_HEADERS))
    first, *others = (
        {int(row[i]): row[name] for row in rows if len(row) > max(i, name) and row[i].isdecimal()}
        for i in numeric
    )
    # AAL's lists have a serial number and a code, and its images may hold either.
    complete = [names for names in (first, *others[:1]) if present <= names.keys()]
    return complete[0] if complete and len(numeric) == 2 else first


def _split_at_blanks(lines: list[str]) -> list[list[str]]:
    """Split each line into a number, a name that may hold spaces, and any AAL code.

    The colours of a lookup table are dropped.
    """
    coloured = list(map(_WITH_COLOUR.fullmatch, lines))
    if all(found and found[2] for found in coloured):  # as ITK-SNAP and FSLeyes write them
        return [[found[1], found[2]] for found in coloured if found]
    if len(lines) % 2 == 0 and all(coloured[1::2]) and not any(coloured[::2]):  # and Workbench
        return [[x.split()[0], name] for name, x in zip(lines[::2], lines[1::2], strict=True)]
    if all(re.search(r"(\s+\d+){4}$", line) for line in lines[1:]):  # and FreeSurfer
        return [re.sub(r"(\s+\d+){4}$", "", line).split(None, 1) for line in lines]
    rows = [line.split() for line in lines]
    # AAL3 leaves out the code where a number is unused. A name such as "area 4" has no code.
    coded = [row for row in rows if len(row) > 2 and row[-1].isdecimal()]
    are_codes = all(len(row[-1]) > 2 or row[-1] == row[0] for row in coded)
    if are_codes and len(coded) > len(rows) / 2:
        return [[x[0], " ".join(x[1:-1]), x[-1]] if x in coded else _two_fields(x) for x in rows]
    return list(map(_two_fields, rows))


def _two_fields(words: list[str]) -> list[str]:
    return [words[0], " ".join(words[1:])] if len(words) > 1 else words
