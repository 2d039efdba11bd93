"""How computing code tells its caller what it is doing, without printing."""

import sys

from gfmr_cli.errors import printable


class Monitor:
    """Receives progress and notices. This base class ignores them; `cli.Console` shows them."""

    def update(self, stage: str, done: float, total: float | None, detail: str = "") -> None:
        """Report that `done` of the `total` steps of a stage are finished. `total` may be None."""

    def notice(self, text: str) -> None:
        """Report something that the user should know about the input or the result."""

    def status(self, text: str) -> None:
        """Report something that concerns only this run, such as why it is slow."""


SILENT = Monitor()


class PrintedNotices(Monitor):
    """The monitor of the Python functions, which show notices on stderr and no progress."""

    def notice(self, text: str) -> None:
        print(f"Note: {printable(text)}", file=sys.stderr)


class NoticeRecorder(Monitor):
    """Forwards to another monitor, and keeps each distinct notice for fit.json."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self.notices = monitor, list[str]()

    def update(self, stage: str, done: float, total: float | None, detail: str = "") -> None:
        self.monitor.update(stage, done, total, detail)

    def notice(self, text: str) -> None:
        if text not in self.notices:
            self.notices.append(text)
            self.monitor.notice(text)

    def status(self, text: str) -> None:
        self.monitor.status(text)
