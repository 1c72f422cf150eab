"""The commands that predict, compare and check runs."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from rennala.cli.options import Figures, File, Json, OptionalFile, Out, Set, experiment_from
from rennala.console import seconds
from rennala_core.errors import InputError

_ROUNDS_SHOWN = 10


def predict(file: File, set_: Set = None, json_: Json = False) -> None:
    """Print the time at which each round would end, without training."""
    from rennala import api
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
    rounds = prediction.rounds
    times = prediction.times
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


class SweepCommand(TyperCommand):
    """Lets one `--vary` or `--across` take several axes, as in `--across a=1,2 b=3,4`.

    It repeats the flag before each further axis, which is the form that the parser understands.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spelt: list[str] = []
        for arg in args:
            if arg.startswith(("--vary=", "--across=")):
                spelt += arg.split("=", 1)
            elif len(spelt) >= 2 and spelt[-2] in ("--vary", "--across") and _is_axis(arg):
                spelt += spelt[-2], arg
            else:
                spelt.append(arg)
        return super().parse_args(ctx, spelt)


def _is_axis(arg: str) -> bool:
    return "=" in arg and not arg.startswith("-") and not arg.endswith(".toml")


def sweep(
    file: OptionalFile = None,
    more: Annotated[list[str] | None, Argument(metavar="[KEY=A,B]...", hidden=True)] = None,
    vary: Annotated[
        list[str] | None, Option(metavar="KEY=A,B", help="A key to tune, or method.name.")
    ] = None,
    across: Annotated[
        list[str] | None, Option(metavar="KEY=A,B", help="A condition to compare methods under.")
    ] = None,
    seeds: Annotated[
        int | None, Option(min=1, metavar="N", help="Run seeds 0 to N - 1, and take the mean.")
    ] = None,
    metric: Annotated[
        str | None, Option(metavar="NAME", help="The metric to compare. Default: loss.")
    ] = None,
    target: Annotated[
        float | None, Option(metavar="VALUE", help="The value of it that a run must reach.")
    ] = None,
    maximize: Annotated[bool, Option("--maximize", help="More of the metric is better.")] = False,
    set_: Set = None,
    out: Out = None,
    resume: Annotated[
        Path | None, Option(metavar="DIR", help="Do the runs that this study is missing.")
    ] = None,
    jobs: Annotated[
        int | None, Option(min=1, metavar="N", help="Runs at once. Default: 1, or all on Ray.")
    ] = None,
    ray: Annotated[
        str | None, Option(metavar="ADDRESS", help="Simulate on this Ray cluster.")
    ] = None,
    live: Annotated[
        bool, Option("--live", help="Run real processes, and do not simulate.")
    ] = False,
    figures: Figures = None,
) -> None:
    """Try every combination, and compare the methods at their best under each condition."""
    from rennala.folders import claimed_folder
    from rennala.study.design import Design, Flags
    from rennala.study.sweep import Sweep

    if not (file or resume):
        raise InputError("give an experiment file, or --resume a study")
    flags = Flags(
        fixed=set_ or [],
        vary=[*(vary or []), *(more or [])],
        across=across or [],
        seeds=seeds or 0,
        live=live,
        figures=figures or "",
        metric=metric or "",
        target=target,
        maximize=maximize,
    )
    with claimed_folder(out, resume) as folder:
        study = Sweep(
            Design.of_file(file, flags) if file else None, flags, folder, resume=resume is not None
        )
        study.run(jobs, ray)
        print(*study.conclude(), sep="\n")


def report(
    runs: Annotated[list[Path], Argument(metavar="DIR...", help="Run folders, or one study.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Default: a lone run's folder, or else here.")
    ] = None,
    figures: Figures = None,
) -> None:
    """Write report.html. Several runs are overlaid."""
    from rennala.report import write_report
    from rennala.study.conclusion import report_study
    from rennala.study.design import DESIGN

    if len(runs) == 1 and (runs[0] / DESIGN).exists():
        written = report_study(runs[0], out or runs[0], figures)
    else:
        written = write_report(runs, out, figures)
    print(*written, sep="\n")


def verify(run: Annotated[Path, Argument(metavar="DIR", help="A run folder.")]) -> None:
    """Recompute a run serially from its record, and compare."""
    from rennala.processes.children import ONE_THREAD

    # Use one thread, as local workers do, since more threads would add in another order. NumPy
    # reads these variables when it is imported.
    os.environ.update(ONE_THREAD | dict(os.environ))
    from rennala_core.errors import RunError
    from rennala_core.folder.reader import RunFolder
    from rennala_core.runs import verify as checker
    from rennala_core.runs.record_checks import check_pieces

    try:
        stored = RunFolder(run)
        if stored.experiment.problem.kind == "loop":
            print(
                f"verified: {stored.summary.rounds:,} steps used each of their "
                f"{check_pieces(stored):,} pieces once. No more can be checked, because the "
                "script's own loop made the batches and took the steps"
            )
            return
        verified = checker.verify(stored)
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
