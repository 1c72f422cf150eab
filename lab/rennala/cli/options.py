"""The arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

if TYPE_CHECKING:
    from rennala_core.spec.experiment import Experiment

File = Annotated[Path, Argument(metavar="FILE", help="The experiment file.")]
OptionalFile = Annotated[Path | None, Argument(metavar="[FILE]", help="The experiment file.")]
Server = Annotated[str, Argument(metavar="HOST:PORT", help="The server's address.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key, as in method.name=malenia."),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Where to write. Default: under runs/.")]
Resume = Annotated[
    Path | None, Option(metavar="DIR", help="Go on from this run's checkpoint, or start it there.")
]
Listen = Annotated[str, Option(metavar="HOST:PORT", help="Port 0 picks a free one.")]
Worker = Annotated[int, Option("--worker", min=0, max=2**31, metavar="N", help="Counting from 0.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


def experiment_from(file: Path, assignments: list[str] | None) -> "Experiment":
    from rennala.api import load
    from rennala.console import log
    from rennala_core.spec.loading import parse_overrides
    from rennala_core.theory import describe_theory

    experiment = load(file, parse_overrides(assignments or []))
    if experiment.theory:
        log.info(describe_theory(experiment))
    return experiment
