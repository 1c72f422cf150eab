"""The commands that predict, compare and check runs."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rennala.cli.options import File, Json, Out, Set, experiment_from
from rennala.console import seconds

_ROUNDS_SHOWN = 10


def predict(file: File, set_: Set = None, json_: Json = False) -> None:
    """Print the time at which each round would end, with nothing run."""
    from rennala import api
    from rennala_core.errors import InputError
    from rennala_core.folder.files import to_json

    experiment = experiment_from(file, set_)
    try:
        prediction = api.predict(experiment)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    if json_:
        fields = asdict(prediction)
        if not experiment.theory:
            del fields["theorem_time"], fields["lower_bound"]
        print(to_json(fields))
        return
    rounds, times = prediction.rounds, prediction.times
    print(
        f"{experiment.method.name}: {experiment.size:,} workers, {rounds:,} rounds, "
        f"batch size {prediction.batch_size:,}, step size {prediction.step_size:.4g}"
    )
    print(f"{'round':>12}  ends at")
    spaced = (max(1, rounds * step // _ROUNDS_SHOWN) for step in range(_ROUNDS_SHOWN + 1))
    for number in sorted(set(spaced)):
        print(f"{number:>12,}  {seconds(times[number - 1])}")
    if times[-1] == float("inf"):
        print(f"round {times.index(times[-1]) + 1:,} never ends: the workers' powers run out")
    if prediction.theorem_time is not None:
        print(f"the theorem's time: {seconds(prediction.theorem_time)}")
        print(f"lower bound: {seconds(prediction.lower_bound)}")


def sweep(
    file: File,
    vary: Annotated[list[str], Option(metavar="KEY=A,B", help="A key and the values to try.")],
    more: Annotated[list[str] | None, Argument(metavar="[KEY=A,B]...", hidden=True)] = None,
    set_: Set = None,
    out: Out = None,
    live: Annotated[
        bool, Option("--live", help="Run real processes, and do not simulate.")
    ] = False,
) -> None:
    """Try every combination, and print the best setting of each method."""
    from rennala.sweep import Sweep
    from rennala_core.spec.loading import parse_overrides

    print(Sweep(file, [*vary, *(more or [])], parse_overrides(set_ or []), out).run(live))


def report(
    runs: Annotated[list[Path], Argument(metavar="DIR...", help="Run folders.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Default: a lone run's folder, or else here.")
    ] = None,
    figures: Annotated[
        str | None, Option(metavar="png|pdf", help="Also save each figure as a file.")
    ] = None,
) -> None:
    """Write report.html. Several runs are overlaid."""
    from rennala.report import write_report

    print(*write_report(runs, out, figures), sep="\n")


def verify(run: Annotated[Path, Argument(metavar="DIR", help="A run folder.")]) -> None:
    """Recompute a run serially from its record, and compare."""
    from rennala.processes.children import ONE_THREAD

    # More threads add in another order than local workers did. This must precede NumPy's import.
    os.environ.update(ONE_THREAD | dict(os.environ))
    from rennala_core.errors import RunError
    from rennala_core.folder.reader import RunFolder
    from rennala_core.runs import verify as checker

    try:
        verified = checker.verify(RunFolder(run))
    except RunError as error:
        raise RunError(f"{run} is not verified: {error}") from None
    closeness = (
        f"within {verified.difference:.2g} (the tolerance is {verified.tolerance:g})"
        if verified.difference
        else "exactly"
    )
    print(
        f"verified: {verified.rounds:,} rounds, {verified.gradients:,} gradients, match {closeness}"
    )
