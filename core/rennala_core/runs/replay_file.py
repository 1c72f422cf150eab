"""Writes replay.toml: a real run's experiment, with the powers and faults that it really had.

Simulating that file repeats the conditions of the run.
"""

import math
from collections.abc import Iterator
from typing import Any

import tomli_w

from rennala_core.folder import files
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.records import Event
from rennala_core.network.conditions import Conditions
from rennala_core.runs.fault_spans import FaultLog, Span
from rennala_core.spec.cluster import groups_of
from rennala_core.spec.experiment import Experiment
from rennala_core.spec.faults import SIGNAL_KINDS
from rennala_core.spec.loading import to_document
from rennala_core.spec.relocation import origin_line

_SHORTEST = 1e-6  # seconds; a fault's duration must be positive


def save_replay_file(run: RunFolder) -> None:
    """Writes the file, unless the run had no fault and every worker had a given power."""
    experiment = run.experiment
    faults = _faults_of(run)
    is_as_planned = not faults and all(group.power for group in experiment.workers)
    if is_as_planned and not (run.path / files.REPLAY).exists():  # as a resume may have left
        return
    document = to_document(experiment) | {"faults": faults, "workers": [*_workers_of(experiment)]}
    document.pop("chaos", None)
    document.pop("max_workers", None)
    document.pop("theory", None)  # its values are filled in, and it would refuse another method
    title = "# This run, with the powers and the faults that it turned out to have.\n"
    text = origin_line(run.path) + title + tomli_w.dumps(document)
    files.replace_text(run.path / files.REPLAY, text)


def _workers_of(experiment: Experiment) -> Iterator[dict[str, Any]]:
    """Yields the `[[workers]]` tables. An unthrottled worker gets its trace in powers.csv."""
    for group, workers in groups_of(experiment):
        table = to_document(group)
        if group.power is not None:
            yield table
            continue
        for worker in workers:
            trace = {"kind": "trace", "file": files.POWERS, "where": {"worker": worker}}
            yield table | {"count": 1, "power": trace}


def _faults_of(run: RunFolder) -> list[dict[str, Any]]:
    """Returns a `[[faults]]` table for each fault in the run's events.

    A kill lasts until the new process has started up. A kill or a freeze of the server that never
    ended is left out.
    """
    faults = []
    for span in FaultLog(run.events).faults:
        table = _table_of(span, run.experiment)
        end = span.end
        if (back := span.comeback) and back.event == "resume":
            end = max(end, back.time)
        elif back:
            end += max(0.0, (back.seconds or 0.0) - _dialling(back, run.experiment))
        if end < math.inf:
            faults.append(table | {"duration": max(end - table["at"], _SHORTEST)})
        elif span.worker != "server" or span.kind not in SIGNAL_KINDS:
            faults.append(table)
    return faults


def _table_of(span: Span, experiment: Experiment) -> dict[str, Any]:
    """Returns the table for a fault, without its duration."""
    event = span.event
    assert event is not None
    table = {"at": max(span.start, 0.0), "worker": span.worker, "kind": span.kind}
    link = event.link or {}
    if event.kind == "delay" and not link:
        # The event has no values if they were tables, or in format 2. Take them from the
        # experiment's delay fault that is nearest in time.
        listed = (f for f in experiment.faults if event.worker in f.workers(experiment.size))
        delays = sorted((f for f in listed if f.named), key=lambda f: abs(f.at - event.time))
        keys = to_document(delays[0]) if delays else {}
        link = {key: keys[key] for key in delays[0].named} if delays else {"extra_delay": 0.0}
    return table | link | ({"direction": event.direction} if event.direction else {})


def _dialling(join: Event, experiment: Experiment) -> float:
    """Returns the seconds that the simulator itself adds to a start-up, for connecting.

    That is two and a half round trips. A measured start-up includes them, so they are subtracted.
    """
    link = next(group.link for group, workers in groups_of(experiment) if join.worker in workers)
    paths = Conditions(link, experiment.seed).paths.values()
    return 2.5 * sum(path.latency(join.time) for path in paths)
