"""Progress and messages on stderr, and what --json prints on stdout."""

import sys
import time
from dataclasses import dataclass, field
from typing import Any

import click

from gfmr_cli.errors import printable
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.workflows.reporting.json_output import JsonOutput

BAR_DELAY = 0.3  # seconds that a stage runs before it gets a bar
LOG_DELAY, LOG_INTERVAL = 2.0, 15.0  # seconds before its first line in a log, and between lines


@dataclass
class JsonRequest:
    """The object that --json prints when the command ends, and whether it is wanted."""

    is_wanted: bool = False
    output: JsonOutput = field(default_factory=JsonOutput)


def json_request() -> JsonRequest:
    """Return that of the running command."""
    ctx = click.get_current_context(silent=True)
    return ctx.ensure_object(JsonRequest) if ctx else JsonRequest()


class Console(Monitor):
    """Shows progress as bars on a terminal, or as occasional plain lines in a log.

    With `quiet`, only notices are shown.
    """

    def __init__(self, quiet: bool) -> None:
        self.quiet, self.on_terminal = quiet, sys.stderr.isatty()
        self._stage, self._next_update = "", 0.0
        self._delay = BAR_DELAY if self.on_terminal else LOG_DELAY
        self._bar: Any = None
        self._notices = json_request().output.notices

    def update(self, stage: str, done: float, total: float | None, detail: str = "") -> None:
        now = time.monotonic()
        if stage != self._stage:
            self.close()
            self._stage, self._next_update = stage, now + self._delay
        if done == total:
            self.close()
        elif self.quiet or now < self._next_update:
            return
        elif self.on_terminal:
            self._bar = self._bar or _start_bar(stage)
            self._bar.update(self._bar.task_ids[0], completed=done, total=total, detail=detail)
        else:
            self._next_update = now + LOG_INTERVAL
            progress = f"{done / total:.0%}" if total else f"step {done:g}"
            self.say(f"{stage}: {progress} {detail}".rstrip())

    def notice(self, text: str) -> None:
        self._notices.append(text)
        self.say(f"Note: {text}")

    def status(self, text: str) -> None:
        if not self.quiet:
            self.say(text)

    def say(self, text: str) -> None:
        """Print a line even if `quiet` is set, without breaking a progress bar."""
        if self._bar:
            self._bar.console.out(printable(text), highlight=False)
        else:
            click.echo(printable(text), err=True)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
        self._stage, self._bar = "", None


def _start_bar(stage: str) -> Any:
    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[detail]}", markup=False),
        console=console.Console(stderr=True),
        transient=True,
        refresh_per_second=4,
    )
    bar.add_task(stage, total=None, detail="")
    bar.start()
    return bar
