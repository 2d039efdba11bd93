"""gfmr completion, and what the Tab key offers for an option's value."""

import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import click
from click.shell_completion import CompletionItem, get_completion_class

from gfmr_cli.options import DEFAULTS, OptionSpec
from gfmr_cli.results.names import RECORD

Completer = Callable[[click.Context, click.Parameter, str], list[CompletionItem]]


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]), metavar="SHELL")
def completion(shell: str) -> None:
    """Print a script for Tab completion in bash, zsh or fish.

    The Tab key then completes commands, options, their choices, file names, and the terms of a
    results folder. To turn it on in bash, add this line to ~/.bashrc:

    \b
      eval "$(gfmr completion bash)"

    For zsh, add that line to ~/.zshrc, with zsh in place of bash. For fish, save the script as
    ~/.config/fish/completions/gfmr.fish.

    \b
    Example:
      gfmr completion fish
    """
    root, script = click.get_current_context().find_root().command, get_completion_class(shell)
    assert script
    click.echo(script(root, {}, "gfmr", "_GFMR_COMPLETE").source())


def completer(name: str, spec: OptionSpec) -> Completer:
    def complete(ctx: click.Context, _: click.Parameter, start: str) -> list[CompletionItem]:
        if spec.kind.is_path:
            return complete_path(ctx, _, start)
        words = _terms(ctx) if name == "term" else spec.kind.choices
        return [CompletionItem(word) for word in words if word.startswith(start)]

    return complete


def complete_path(ctx: click.Context, _: object, start: str) -> list[CompletionItem]:
    """Leave it to the shell, which knows the files."""
    return [CompletionItem(start, type="file")]


def _terms(ctx: click.Context) -> list[str]:
    """Read the labels as plain JSON, since the record's own reader takes too long to import."""
    folder = ctx.params.get("folder") or next(iter(ctx.args), None) or ctx.params.get("out")
    with suppress(OSError, ValueError, LookupError, TypeError):
        typed = os.path.expanduser(os.path.expandvars(folder or DEFAULTS["out"]))
        record = json.loads((Path(typed) / RECORD).read_bytes())
        labels = (term["label"] for term in record["terms"] + record["contrasts"])
        return [label for label in labels if str(label).isalnum()]
    return []
