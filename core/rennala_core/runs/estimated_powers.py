"""The powers of workers that ran flat out, estimated from the run itself.

A worker reports the gradients that it finished and the seconds that it spent on them. Their ratio
is its power over the time since its last report. While it is not connected, its power is 0.
"""

from itertools import islice
from pathlib import Path

import tomli_w

from rennala_core.folder import files
from rennala_core.folder.reader import RunFolder
from rennala_core.power.piece import Piece
from rennala_core.power.schedule import Curve, Power
from rennala_core.runs.expected_times import Expected, ExpectedTimes
from rennala_core.spec.experiment import groups_of
from rennala_core.spec.loading import to_document
from rennala_core.spec.relocation import origin_line


def estimated_steps(run: RunFolder) -> dict[int, dict[float, float]]:
    """For each worker with no power in the experiment: from each time, its estimated power."""
    groups = groups_of(run.experiment)
    steps = {w: {0.0: 0.0} for group, workers in groups if group.power is None for w in workers}
    since = dict.fromkeys(steps, 0.0)
    latest = dict.fromkeys(steps, 0.0)
    for event in run.events:
        worker, time = event.worker, event.time
        if not isinstance(worker, int) or worker not in steps:
            continue
        if time < since[worker]:  # a resumed run redoes this stretch
            steps[worker] = {t: rate for t, rate in steps[worker].items() if t <= time}
            since[worker] = time
        match event.event:
            case "speed":
                steps[worker][since[worker]] = latest[worker] = event.power
            case "join":
                steps[worker][time] = latest[worker]
            case "leave":
                steps[worker][time] = 0.0
            case _:
                continue
        since[worker] = time
    return steps


def powers_in_hindsight(run: RunFolder) -> dict[int, Power]:
    """Every worker's power: the estimate where the experiment gives none."""
    return run.powers(
        {
            worker: Power(Curve(map(Piece, steps, steps.values()), max(steps.values())).read_all())
            for worker, steps in estimated_steps(run).items()
        }
    )


def expected_in_hindsight(run: RunFolder, ends: list[float]) -> list[Expected]:
    """`ends` are the measured ends of the rounds."""
    expected_times = ExpectedTimes(run.experiment, powers_in_hindsight(run))
    return [expected_times.next_round(start) for start in islice([0.0, *ends], len(ends))]


def save_hindsight(folder: Path, rounds: int) -> float | None:
    """Write the estimates as a trace, with an experiment that replays it. Returns t̄ of the run."""
    run = RunFolder(folder)
    if not rounds or not (estimates := estimated_steps(run)):
        return None
    rows = (
        f"{t:.6f},{w},{rate:.6g}\n" for w, steps in estimates.items() for t, rate in steps.items()
    )
    files.replace_text(folder / files.POWERS, "time,worker,power\n" + "".join(rows))
    files.replace_text(folder / files.REPLAY, _replay(run))
    expected_times = ExpectedTimes(run.experiment, powers_in_hindsight(run))
    return [expected_times.next_round().predicted for _ in range(rounds)][-1]


def _replay(run: RunFolder) -> str:
    """Faults are left out, since the trace already has the absences that they caused."""
    document = to_document(run.experiment)
    document["faults"], document["workers"] = [], []
    document.pop("chaos", None)
    document.pop("theory", None)  # its values are filled in, and it would refuse another method
    for group, workers in groups_of(run.experiment):
        table = to_document(group)
        if group.power is not None:
            document["workers"].append(table)
            continue
        for worker in workers:
            trace = {"kind": "trace", "file": files.POWERS, "where": {"worker": worker}}
            document["workers"].append(table | {"count": 1, "power": trace})
    title = "# This run, with the powers that its workers turned out to have.\n"
    return origin_line(run.path) + title + tomli_w.dumps(document)
