"""The reference of commands and options, from the same declarations as --help."""

import inspect
import re
from collections.abc import Iterator

import click

from gfmr_cli.cli.main import main
from gfmr_cli.options import ANALYSES, SPECS
from tools.markdown import NOTE, fenced, page, paragraph

INTRODUCTION = """\
This page lists every command and option, as `gfmr COMMAND --help` does. An option can also be a key
in a [config file](inputs.md#config-files), and an argument [in Python](python.md), where
`--min-coverage 0.8` is `min_coverage=0.8`. A switch such as `--force` has an opposite,
`--no-force`, to override a config file. The [glossary](../glossary.md) explains words such as node
and scan."""


def options_page() -> str:
    links = ", ".join(f"[{name}](#gfmr-{name})" for name in main.commands)
    blocks = [NOTE, "# Commands and options", INTRODUCTION, paragraph(f"Commands: {links}.")]
    for name, command in main.commands.items():
        blocks += [f"## gfmr {name}", *_description(command)]
        if name in ANALYSES[1:]:
            blocks.append("It takes every option of [`gfmr fit`](#gfmr-fit), and also these:")
        sections = _sections(command)
        for title, options in sections.items():
            blocks += [f"### {title} options" * (len(sections) > 1), "\n".join(map(_item, options))]
    return page(blocks)


def _description(command: click.Command) -> Iterator[str]:
    """A paragraph that starts with \\b is one that click does not wrap, such as the examples."""
    for text in inspect.cleandoc(command.help or "").split("\n\n"):
        if not text.startswith("\b"):
            yield paragraph(text.replace(" Defaults are in [brackets].", ""))
            continue
        title, _, body = text.removeprefix("\b\n").partition("\n")
        if not title.endswith(":"):
            title, body = "", f"{title}\n{body}"
        yield title
        yield fenced("sh" if title.startswith("Example") else "text", body)


def _sections(command: click.Command) -> dict[str, list[click.Option]]:
    sections: dict[str, list[click.Option]] = {}
    specs = getattr(command, "specs", {})
    for option in (x for x in command.params if isinstance(x, click.Option)):
        spec = specs.get(option.name)
        is_of_fit = spec is None or (spec is SPECS.get(option.name) and "fit" in spec.commands)
        if not (command.name in ANALYSES[1:] and is_of_fit):
            title = spec.section if spec else "Run"
            sections.setdefault(title if command.name == "fit" else "", []).append(option)
    return sections


def _item(option: click.Option) -> str:
    usage, _ = option.get_help_record(click.Context(main)) or ("", "")
    text = re.sub(r" \[([^]]*)\]$", r" Default: `\1`.", option.help or "")
    text += " It is on by default." * (option.default is True) + " Required." * option.required
    return paragraph(f"`{usage}`: {text}", "- ", "  ")
