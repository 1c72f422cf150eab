"""The live view of a run: a table on a terminal, and plain lines elsewhere."""

import shutil
import sys
import time
from typing import TYPE_CHECKING

from rennala.console import describe_metrics, in_bytes, say, time_left
from rennala_proto import rennala_pb2 as pb

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.live import Live

_ROWS = 20  # the most workers that the table shows
_SILENT = 2.5  # seconds without a message, after which a worker is shown as silent
_LINE_EVERY = 2.0  # seconds, at first; a long run prints less often


def headline(status: pb.RunStatus) -> str:
    """Returns one line with the run's progress, its metrics and up to three silent workers."""
    if not status.started:
        ready = sum(worker.connected for worker in status.workers)
        return f"waiting for workers: {ready} of {len(status.workers)} are ready"
    knows_end = status.rounds > status.round or status.status == "finished"  # a script's does not
    parts = [f"round {status.round:,}" + f"/{status.rounds:,}" * knows_end, f"{status.time:.1f} s"]
    if status.HasField("left"):
        parts.append(time_left(status.left))
    if status.HasField("ratio"):
        parts.append(f"measured/predicted {status.ratio:.3f}")
    train_loss = status.train_loss if status.HasField("train_loss") else None
    scores = describe_metrics(dict(status.metrics))
    parts.append(describe_metrics({}, train_loss))
    if scores:
        parts.append(f"at {status.metrics_round:,}: {scores}")
    silent = [w for w in status.workers if w.connected and is_silent(w, len(status.workers))]
    parts += [f"worker {worker.id} silent {worker.silent:,.0f} s" for worker in silent[:3]]
    return "  ".join(filter(None, parts))


def worker_rows(status: pb.RunStatus) -> list[tuple[str, ...]]:
    """Returns the cells of the table of workers, with the header as the first row."""
    header: list[tuple[str, ...]] = [
        (
            "worker",
            "state",
            "power",
            "computed",
            "used",
            "dropped",
            "sent",
            "received",
            "round trip",
            "faults",
        )
    ]
    return header + [
        (
            str(worker.id),
            state_of(worker, len(status.workers)),
            f"{worker.power:.4g}/s" if worker.HasField("power") else "unthrottled",
            f"{worker.computed:,}",
            f"{worker.gradients:,}",
            f"{worker.dropped:,}",
            in_bytes(worker.bytes_sent),
            in_bytes(worker.bytes_received),
            f"{worker.round_trip * 1000:,.0f} ms" if worker.HasField("round_trip") else "",
            ",".join(worker.faults),
        )
        for worker in status.workers
    ]


def is_silent(worker: pb.WorkerStatus, workers: int) -> bool:
    """Whether the worker's messages are overdue.

    A healthy worker is heard every second, or less often when there are hundreds of workers.
    """
    return worker.silent > _SILENT * max(1, workers / 128)


def state_of(worker: pb.WorkerStatus, workers: int) -> str:
    if not worker.connected:
        state = "absent"
    elif is_silent(worker, workers):
        state = "silent"
    else:
        return "connected"
    return f"{state} {worker.silent:,.0f} s" if worker.silent > 1 else state


class View:
    """Shows each status on standard error. Off a terminal it prints only an occasional line."""

    def __init__(self) -> None:
        self._live: Live | None = None
        self._last_line = ""
        self._printed = 0.0

    def show(self, status: pb.RunStatus) -> None:
        line_gap = min(max(_LINE_EVERY, status.time / 20), 60)  # seconds; it grows with the run
        if sys.stderr.isatty():
            self._draw(status)
        elif time.monotonic() - self._printed >= line_gap:
            self._printed = time.monotonic()
            line = headline(status)
            if line != self._last_line:
                say(line)
            self._last_line = line

    def close(self) -> None:
        if self._live:
            self._live.stop()

    def _draw(self, status: pb.RunStatus) -> None:
        from rich.console import Console
        from rich.live import Live

        if self._live is None:
            self._live = Live(console=Console(stderr=True), auto_refresh=False, transient=True)
            self._live.start()
        self._live.update(_panel(status), refresh=True)


def _panel(status: pb.RunStatus) -> "RenderableType":
    from rich.console import Group
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    header, *rows = worker_rows(status)
    table = Table(box=None, caption=f"and {len(rows) - _ROWS:,} more" if rows[_ROWS:] else None)
    for name in header:
        table.add_column(name, justify="right")
    table.add_column("share")
    most = max(worker.gradients for worker in status.workers) or 1
    longest_bar = max(0, min(20, shutil.get_terminal_size().columns - 100))
    for row, worker in zip(rows[:_ROWS], status.workers, strict=False):
        bar = "▇" * round(longest_bar * worker.gradients / most)
        table.add_row(*map(Text, row), bar, style=None if worker.connected else "dim")
    return Group(Text(headline(status)), ProgressBar(status.rounds, status.round, 64), "", table)
