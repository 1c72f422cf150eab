"""Builds the JSON from which the live page is drawn.

A *lane* is one worker's row on the page. Only a page of lanes is sent, so the JSON hardly grows
with the number of workers. It does not grow with the length of the run.
"""

import math
from collections import defaultdict
from typing import Any

from rennala.console import in_bytes, time_left
from rennala.dashboard.follower import Follower
from rennala.view import is_silent, state_of
from rennala_core.runs.fault_spans import AWAY, Span
from rennala_proto import rennala_pb2 as pb

LANES = 12  # on one page
_SPANS = 200  # the most fault spans in a lane, and in the list; the newest are shown


def page_state(follower: Follower, first: int, *, troubled: bool, metric: str) -> dict[str, Any]:
    """Returns all that the page shows, with the curve of `metric`.

    The lanes begin at rank `first`. With `troubled`, healthy workers get no lane.
    """
    update = follower.update
    history = follower.history
    status = update.status
    states = "".join(_letter(worker, follower) for worker in status.workers)
    shown = [n for n, letter in enumerate(states) if letter not in ("wu" if troubled else "u")]
    spans: defaultdict[object, list[Span]] = defaultdict(list)
    all_spans = history.faults.until(status.time)
    for span in all_spans:
        spans[span.worker].append(span)
    faults = [span for span in all_spans if span.kind != AWAY]
    # The page begins at the first shown rank from `first` on. With no such rank, it is the last.
    start = next((i for i, worker in enumerate(shown) if worker >= first), len(shown) - LANES)
    start = max(0, start) if len(shown) > LANES else 0
    names = sorted(history.metrics, key=lambda name: (name != "loss", name))
    metric = metric if metric in names else next(iter(names), "")
    complaints = [f"at {time:,.1f} s, {text}" for text, time in history.complaints.items()]
    return {
        "version": follower.version,
        "server": str(follower.dialer.address),
        "outage": follower.outage or follower.silence,
        "status": status.status,
        "reason": update.reason,
        "folder": update.folder,
        "left": time_left(status.left) if status.HasField("left") else "",
        "started": status.started,
        "round": status.round,
        "rounds": status.rounds,
        "time": status.time,
        "ratio": status.ratio if status.HasField("ratio") else None,
        "train_loss": status.train_loss if status.HasField("train_loss") else None,
        "waits_for": update.waits_for,
        "waited": max(0.0, status.time - history.last_round_at) if update.run else 0.0,
        "curves": history.rounds.columns,
        "metrics": names,
        "metric": metric,
        "scores": history.metrics[metric].columns if metric else [],
        "warnings": [*history.notes, *complaints][::-1],
        "states": states,
        "lanes": [_lane(follower, n, spans[n]) for n in shown[start : start + LANES]],
        "server_spans": _drawn(spans["server"]),
        "faults": [
            (s.where, s.kind, s.start, s.end, s.is_lasting) for s in faults[: -_SPANS - 1 : -1]
        ],
        "fault_count": len(faults),
        "has_pages": len(states) - states.count("u") > LANES,
        "previous": shown[max(0, start - LANES)] if start else None,
        "next": shown[start + LANES] if start + LANES < len(shown) else None,
    }


def _letter(worker: pb.WorkerStatus, follower: Follower) -> str:
    """Returns a rank's state: an (u)nused spare, (a)bsent, (s)ilent, under a (f)ault, or (w)ell."""
    status = follower.update.status
    is_known = worker.connected or worker.id in follower.history.has_joined
    if worker.id >= status.listed and not is_known:
        return "u"
    if not worker.connected:
        return "a"
    if is_silent(worker, len(status.workers)):
        return "s"
    return "f" if worker.faults else "w"


def _drawn(spans: list[Span]) -> list[tuple[str, float, float]]:
    return [(span.kind, span.start, span.end) for span in spans[-_SPANS:]]


def _lane(follower: Follower, number: int, spans: list[Span]) -> dict[str, Any]:
    history = follower.history
    status = follower.update.status
    worker = status.workers[number]
    size = len(status.workers)
    speed = history.speeds.get(number)
    unthrottled = f"unthrottled, {speed:.3g}/s" if speed else "unthrottled"
    return {
        "id": number,
        "state": state_of(worker, size),
        "letter": _letter(worker, follower),
        "faults": list(worker.faults),
        "power": f"power {worker.power:.4g}/s" if worker.HasField("power") else unthrottled,
        "used": worker.gradients,
        "lost": worker.dropped,
        "link": _link(worker, follower.before, status.time),
        "power_rates": follower.power.rates(number, status.time),
        "used_rates": history.used.rates(number, status.time),
        "spans": _drawn(spans),
    }


def _link(worker: pb.WorkerStatus, before: pb.RunStatus, now: float) -> str:
    """Describes the worker's round trip, and its traffic since the previous status."""
    earlier = before.workers[worker.id]
    seconds = (now - before.time) or math.inf
    up, down = (
        in_bytes(max(0, int(float(f"{moved / seconds:.2g}"))))  # to two significant digits
        for moved in (
            worker.bytes_sent - earlier.bytes_sent,
            worker.bytes_received - earlier.bytes_received,
        )
    )
    traffic = f"↑ {up}/s ↓ {down}/s"
    if worker.HasField("round_trip"):
        return f"round trip {worker.round_trip * 1000:,.0f} ms, {traffic}"
    return traffic
