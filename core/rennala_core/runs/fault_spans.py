"""From a run's events to the times for which each worker was struck or away."""

from collections.abc import Iterable
from typing import NamedTuple

from rennala_core.folder.records import Event


class Span(NamedTuple):
    """A fault, or a time when a worker that had joined was away."""

    worker: int | str
    kind: str
    start: float
    end: float


def fault_spans(events: Iterable[Event], workers: Iterable[int], end: float) -> list[Span]:
    spans: list[Span] = []
    begun: dict[tuple[int | str, str], list[float]] = {}
    joined: set[int | str] = set()
    for event in events:
        name, time = event.event, event.time
        key = "server" if event.worker is None else event.worker, event.kind or "away"
        if name == "join" and key[0] not in joined:
            joined.add(key[0])
            spans += [Span(*key, 0.0, time)] if time > 0 else []
        elif name in ("fault", "leave"):
            begun.setdefault(key, []).append(time)
        elif name in ("heal", "join") and begun.get(key):
            spans.append(Span(*key, begun[key].pop(0), time))
    spans += [Span(*key, start, end) for key, starts in begun.items() for start in starts]
    spans += [Span(w, "away", 0.0, end) for w in workers if w not in joined]
    return [span._replace(end=min(span.end, end)) for span in spans if span.start < end]
