"""The reference of the Python API, from the numpydoc docstrings of what `gfmr_cli` exports."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import gfmr_cli
from gfmr_cli.inference.bootstrap.intervals import Intervals
from gfmr_cli.inference.permutation_tests import PermutationTest
from tools.markdown import NOTE, fenced, page, paragraph

RETURNED = Intervals, PermutationTest  # They are not exported, but users read their attributes.
INTERNAL = "GFMR.recipe", "GFMR.study"  # They serve `bootstrap` and `permutation_test`.
LISTS = "Parameters", "Attributes", "Returns", "Raises", "Warns", "See Also"
INTRODUCTION = """\
This page describes every name that `gfmr_cli` exports, and the objects that its functions return.
[Python](python.md) shows how to use them. Import only from `gfmr_cli` itself, since its inner
modules may move between releases."""


def python_page() -> str:
    objects = [*(getattr(gfmr_cli, name) for name in gfmr_cli.__all__), *RETURNED]
    links = ", ".join(f"[`{x.__name__}`](#{x.__name__.lower()})" for x in objects)
    blocks = [NOTE, "# Python API", INTRODUCTION, textwrap.fill(f"Contents: {links}.", 100)]
    for item in objects:
        blocks += [f"## {item.__name__}", *_described(item.__name__, item)]
        for name in vars(item) if inspect.isclass(item) else ():
            if name[0] != "_" and inspect.isroutine(method := getattr(item, name)):
                title = f"{item.__name__}.{name}"
                blocks += [f"### {title}", *_described(title, method)] * (title not in INTERNAL)
    return page(blocks)


def _described(name: str, item: Any) -> Iterator[str]:
    summary, *rest = re.split(r"^(\S.*)\n-{3,}\n", inspect.getdoc(item) or "", flags=re.M)
    sections = dict(zip(rest[::2], rest[1::2], strict=True))
    if not inspect.isclass(item) or "Parameters" in sections:
        yield fenced("text", _signature(name, item))
    yield from _prose(summary)
    for title, body in sections.items():
        yield f"**{title}**"
        yield from ["\n".join(_entries(body, title))] if title in LISTS else _prose(body)


def _signature(name: str, item: Any) -> str:
    """Leave out the annotations, since the docstring gives the types more readably."""
    parameters = inspect.signature(item).parameters.values()
    plain = [x.replace(annotation=x.empty) for x in parameters if x.name != "self"]
    return textwrap.fill(f"{name}{inspect.Signature(plain)}", 100, subsequent_indent="    ")


def _prose(text: str) -> Iterator[str]:
    for part in filter(str.strip, text.split("\n\n")):
        is_code = part.lstrip().startswith(">>>") or part.startswith("    ")
        yield fenced("pycon", part) if is_code else paragraph(part)


def _entries(body: str, title: str) -> Iterator[str]:
    """Each entry is a line `name : type`, or a type alone, above an indented description."""
    for head, text in re.findall(r"^(\S.*)\n?((?:[ \n].*\n?)*)", re.sub(r"\n+", "\n", body), re.M):
        name, _, kind = head.partition(" : ")
        if title == "See Also":
            kind, text = "", f"{kind} {text}"
        start = f"`{name}`" + f" ({kind})" * bool(kind)
        yield paragraph(f"{start}: {text}" if text.strip() else start, "- ", "  ")
