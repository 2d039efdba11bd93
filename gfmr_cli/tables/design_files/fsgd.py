"""FreeSurfer's group descriptor file, as a table of IDs, classes and variables."""

import re
from dataclasses import dataclass
from pathlib import Path

from gfmr_cli.errors import InputError, count, listing, nearest
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import to_number
from gfmr_cli.tables.reading import Table, clean_text
from gfmr_cli.tables.text import first_bytes, read_text

SUBJECT, CLASS = "subject", "class"
# The tags that only label the file, or record the run of mri_glmfit that wrote it.
_DESCRIPTIVE = frozenset(
    {"groupdescriptorfile", "title", "measurementname", "tessellation", "registrationsubject"}
    | {"plotfile", "defaultvariable", "residualfwhm", "creator", "subjects_dir", "synthseed"}
)
_MODEL_TAGS = frozenset(
    {"class", "input", "dods", "doss", "designmatfile", "demeanflag", "rescaleflag", "logy"}
)
_FROM_ELSEWHERE = "variablefromaseg", "variablefromfile"
_CONTRASTS = "contrast", "fcontrast"


@dataclass(frozen=True)
class GroupDescriptor(Table):
    """An FSGD file's table, and what its other lines ask of the model."""

    slopes: str | None = None  # DODS or DOSS, if a line names either
    demeans: bool = False
    rescales: bool = False


@dataclass(frozen=True)
class _Line:
    number: int
    written_tag: str
    words: list[str]

    @property
    def tag(self) -> str:
        return self.written_tag.casefold()

    def __str__(self) -> str:
        return f"'{' '.join([self.written_tag, *self.words])[:80]}' (line {self.number})"


def is_fsgd(path: Path) -> bool:
    marked = re.search(rb"(?i)(^|[\r\n\xbf])\s*GroupDescriptorFile\s", first_bytes(path, 4096))
    return path.suffix.lower() == ".fsgd" or bool(marked)


def read_fsgd(path: Path, encoding: str | None, monitor: Monitor) -> GroupDescriptor:
    """Read an FSGD file as a table. A single class is the intercept, and gets no column."""
    lines = []
    for number, text in enumerate(read_text(path, encoding, monitor).splitlines(), 1):
        if words := list(map(clean_text, re.split(r"(?:^|\s)#", text)[0].split())):
            lines.append(_Line(number, words[0], words[1:]))
    if not (inputs := _tagged(lines, "input")):
        raise InputError(f"{path} has no Input lines. An FSGD file needs one for each subject.")
    classes = [line.words[0] for line in _tagged(lines, "class") if line.words]
    declarations = _variable_lines(lines, len(inputs[0].words) - 2)
    variables = [name for line in declarations for name in line.words]
    _notice_unread(path, [line for line in lines if line not in declarations], monitor)
    for line in inputs:
        _check_input(path, line, classes, variables)
    header, rows = [SUBJECT, CLASS, *variables], [line.words for line in inputs]
    if len({row[1] for row in rows}) == 1:
        header, rows = [SUBJECT, *variables], [[row[0], *row[2:]] for row in rows]
    methods = [(line.words or [line.tag])[-1] for line in _tagged(lines, "designmatfile")]
    methods += [line.tag for line in _tagged(lines, "dods", "doss")]
    return GroupDescriptor(
        path,
        header,
        rows,
        [line.number for line in inputs],
        " ",
        categories=frozenset([CLASS]),
        slopes=next((x.upper() for x in reversed(methods) if _is_method(x)), None),
        demeans=_is_set(lines, "demeanflag"),
        rescales=_is_set(lines, "rescaleflag"),
    )


def _tagged(lines: list[_Line], *tags: str) -> list[_Line]:
    return [line for line in lines if line.tag in tags]


def _is_method(word: str) -> bool:
    return word.casefold() in ("dods", "doss")


def _is_set(lines: list[_Line], tag: str) -> bool:
    """Return whether the last line with this tag has anything but 0."""
    return any(to_number("".join(line.words[:1])) != 0 for line in _tagged(lines, tag)[-1:])


def _variable_lines(lines: list[_Line], n_values: int) -> list[_Line]:
    """Return the lines that name an Input line's values: all, or the last if it alone fits."""
    last = _tagged(lines, "variables")[-1:]
    fits = sum(len(line.words) for line in last) == n_values
    return last if fits else _tagged(lines, "variables", "variable")


def _check_input(path: Path, line: _Line, classes: list[str], variables: list[str]) -> None:
    if len(line.words) != 2 + len(variables):
        raise InputError(
            f"{path}, line {line.number} has {count(len(line.words), 'word')} after Input, but "
            f"needs {2 + len(variables)}: {listing(['an ID', 'a class', *variables], 12)}."
        )
    if classes and line.words[1] not in classes:
        raise InputError(
            f"{path}, line {line.number}: no Class line names '{line.words[1]}'. "
            + nearest(line.words[1], classes)
        )


def _notice_unread(path: Path, lines: list[_Line], monitor: Monitor) -> None:
    """Name each line that could change the model, and that no formula can make up for."""

    def notice(unread: list[_Line], consequence: str) -> None:
        if unread:
            verb = "are" if len(unread) > 1 else "is"
            monitor.notice(f"{path.name}: {listing(unread, 12)} {verb} not read{consequence}")

    notice(
        _tagged(lines, *_FROM_ELSEWHERE),
        ", so the model lacks the variable that FreeSurfer would take from each subject's folder. "
        "Add the variable's name to the Variables line, and its values to the Input lines.",
    )
    notice(
        _tagged(lines, *_CONTRASTS),
        ". Define contrasts with --contrast, and F tests with --f-test.",
    )
    notice(
        _tagged(lines, "logy")[-1:] * _is_set(lines, "logy"),
        ", so the images are fitted as they are. To fit their logarithms, transform them first.",
    )
    notice(
        [x for x in _tagged(lines, "designmatfile") if not any(map(_is_method, x.words))],
        ", so the design is made from the classes and variables, and not from that file.",
    )
    known = _DESCRIPTIVE | _MODEL_TAGS | {*_FROM_ELSEWHERE, *_CONTRASTS}
    others = [line for line in lines if line.tag not in known]
    notice(
        [line for line in others if line.words or not line.tag.startswith("variable")],
        ". Correct any line that belongs in the model, and put # before the others.",
    )
