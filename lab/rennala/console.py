"""Writes logs to standard error, and formats times, sizes and results for people to read."""

import logging
import math
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rennala_core.folder.summary import Summary

log = logging.getLogger("rennala")


class _Stderr(logging.Handler):
    """Logs to whatever `sys.stderr` is at the moment, because the live view replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def say(text: str) -> None:
    """Prints a line on standard error."""
    try:
        print(text, file=sys.stderr, flush=True)
    except OSError:
        return  # a closed terminal or pipe is no reason to lose a run


def show_logs(level: int = logging.INFO) -> None:
    log.handlers = [_Stderr()]
    log.propagate = False
    log.setLevel(level)


def seconds(value: float | None) -> str:
    if value is None or value == math.inf:
        return "never"
    return f"{value:,.2f} s" if value >= 1 else f"{value:.3g} s"


def in_bytes(size: int) -> str:
    units = ("B", "kB", "MB", "GB", "TB")
    thousands = min((len(str(size)) - 1) // 3, len(units) - 1)
    return f"{size / 1000**thousands:.4g} {units[thousands]}"


def describe_metrics(metrics: dict[str, float], train_loss: float | None = None) -> str:
    """Returns the metrics as one line, with the losses first."""
    metrics = metrics if train_loss is None else {"train_loss": train_loss} | metrics
    names = sorted(metrics, key=lambda name: (name != "train_loss", name != "loss", name))
    return ", ".join(
        f"{name} {format(metrics[name], '.4g') if math.isfinite(metrics[name]) else 'not finite'}"
        for name in names
    )


def describe_summary(summary: "Summary") -> list[str]:
    """Returns the lines that say how a run ended, how long it took and what it scored."""
    reason = f" ({summary.reason})" if summary.reason else ""
    lines = [f"{summary.status} after {summary.rounds:,} rounds{reason}"]
    timing = f"{'simulated' if summary.simulated else 'measured'} {seconds(summary.time)}"
    if summary.ratio:
        timing += f", predicted {seconds(summary.predicted)}, ratio {summary.ratio:.3f}"
    if summary.hindsight:
        timing += f", predicted in hindsight {seconds(summary.hindsight)}"
    if not summary.simulated and summary.modelled not in (None, summary.predicted):
        timing += f"; with links and faults, modelled {seconds(summary.modelled)}"
    lines.append(timing)
    if metrics := describe_metrics(summary.metrics, summary.train_loss):
        lines.append(metrics)
    return lines


def time_left(seconds: float) -> str:
    """Formats an estimate of the remaining time in one whole unit, as in "8 min left"."""
    for unit, size in ("days", 86_400), ("h", 3600), ("min", 60):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit} left"
    return f"{math.ceil(seconds)} s left"
