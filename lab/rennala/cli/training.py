"""The commands that train: `run`, `simulate`, `server` and `worker`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from rennala.cli.options import (
    Dashboard,
    Device,
    EnvNames,
    File,
    HostNames,
    Key,
    Listen,
    Metrics,
    OptionalFile,
    Out,
    Ray,
    Remote,
    Resume,
    Server,
    Set,
    Ssh,
    dialer_from,
    environment_from,
    experiment_from,
    metrics_address,
)
from rennala.console import describe_metrics, describe_summary, log, say, time_left
from rennala.processes.runtime import FAILED, INTERRUPTED, exit_after
from rennala_core.errors import InputError
from rennala_proto.address import Address

if TYPE_CHECKING:
    from rennala.folders import Destination
    from rennala_core.folder.summary import Summary
    from rennala_core.spec.experiment import Experiment

_DEMO = Path(__file__).parent.parent / "demo.toml"


def run(
    file: OptionalFile = None,
    set_: Set = None,
    out: Out = None,
    resume: Resume = None,
    listen: Listen = None,
    metrics: Metrics = None,
    hosts: HostNames = None,
    ssh: Ssh = None,
    remote: Remote = None,
    env: EnvNames = None,
    ray: Ray = None,
    device: Device = None,
    dashboard: Dashboard = False,
) -> None:
    """Start the server and a process for each worker. With no file, run a built-in demo."""
    from rennala.folders import Destination
    from rennala.processes.launcher import Launch
    from rennala.processes.ssh.commands import Hosts

    with Destination.claim(out, resume) as destination:
        experiment = experiment_from(file or _stored_file(destination) or _DEMO, set_)
        with _summarised(destination.folder):
            if destination.is_finished(experiment):
                return
            Launch(
                experiment,
                destination,
                listen=Address.parse(listen) if listen else None,
                metrics=metrics_address(metrics),
                ray=ray,
                device=device,
                hosts=Hosts.parse(hosts, ssh, remote, environment_from(env)),
                dashboard=dashboard,
                quiet=False,
            ).run()


def simulate(file: File, set_: Set = None, out: Out = None) -> None:
    """Run the same training in virtual time, in one process."""
    from rennala.api import simulate_into
    from rennala.folders import Destination

    experiment = experiment_from(file, set_)
    began = shown = time.monotonic()

    def show(summary: "Summary", fraction: float) -> None:
        nonlocal shown
        if time.monotonic() - shown > 2:
            shown = time.monotonic()
            metrics = describe_metrics(summary.metrics, summary.train_loss)
            is_open_ended = experiment.exchange.counts_gradients or experiment.epochs
            total = "" if is_open_ended else f"/{experiment.rounds:,}"
            left = time_left((shown - began) * max(0.0, 1 / fraction - 1)) if fraction else ""
            say(f"round {summary.rounds:,}{total}  {left}  {metrics}")

    with Destination.claim(out, None) as destination, _summarised(destination.folder):
        simulate_into(experiment, destination.folder, report=True, show=show)


def server(
    file: OptionalFile = None,
    set_: Set = None,
    out: Out = None,
    resume: Resume = None,
    listen: Listen = "127.0.0.1:7070",
    metrics: Metrics = None,
    key: Key = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Admit anyone who can reach the port.")
    ] = False,
    device: Device = None,
    check: Annotated[
        bool, Option("--check", help="Only load the file, the data and the factory, and exit.")
    ] = False,
) -> None:
    """Start the server alone. Workers join it with `rennala worker`."""
    from rennala.folders import Destination, named_folder
    from rennala.processes.serving import Display, send_workers_home, serve
    from rennala_core.folder import files
    from rennala_proto.credentials import Credentials
    from rennala_server.server import ServerSettings

    if check:
        folder = named_folder(out, resume) or Path("runs", "new")
        _check(file, set_, Destination.at(folder, resume=resume is not None), device)
        return
    with Destination.claim(out, resume) as destination:
        experiment = _experiment_to_serve(file, set_, destination)
        with _summarised(destination.folder):
            is_finished = destination.is_finished(experiment)
            settings = ServerSettings(
                experiment,
                destination.folder,
                Address.parse(listen or ""),
                destination.resume,
                credentials=Credentials.read(key) if key else None,
                insecure=insecure,
                metrics=metrics_address(metrics),
                device=device,
            )
            if is_finished:
                send_workers_home(settings)
                return
            interrupted = serve(settings, Display())
            if (destination.folder / files.SUMMARY).exists():
                from rennala.report import write_report

                write_report([destination.folder])
            if interrupted:
                raise KeyboardInterrupt


def worker(
    address: Server,
    id_: Annotated[
        int | None, Option("--id", min=0, max=2**31, metavar="N", help="The rank to take.")
    ] = None,
    problem: Annotated[
        str | None,
        Option(metavar="model.py:make", help="Your factory, or the experiment file that names it."),
    ] = None,
    data: Annotated[
        Path | None, Option(metavar="FILE", help="Rows that stay on this machine.")
    ] = None,
    own_code: Annotated[
        bool, Option("--own-code", help="Its factory is meant to differ from the server's.")
    ] = False,
    device: Annotated[
        str | None, Option(metavar="cuda:1", help="For PyTorch. Default: a GPU if there is one.")
    ] = None,
    key: Key = None,
    wait: Annotated[
        float | None,
        Option(min=0, metavar="SECONDS", help="Exit 1 if no server answers in this time."),
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Join another user's server on loopback.")
    ] = False,
) -> None:
    """Start one worker. It waits for its server, and exits when the run ends."""
    from rennala.processes.working import work
    from rennala_core.plugins import split_reference
    from rennala_core.problems.worker_problem import WorkerInputs
    from rennala_worker.worker import WorkerSettings

    if data and not data.exists():
        raise InputError(f"{data}: there is no such file; check --data")
    plugins = []
    if problem and problem.endswith(".toml"):
        from rennala_core.spec.algorithms import plugins_for_workers
        from rennala_core.spec.loading import read_experiment

        experiment = read_experiment(Path(problem))
        problem = getattr(experiment.problem, "factory", None)
        plugins = plugins_for_workers(experiment)
    if problem and split_reference(problem)[0].endswith(".py"):
        problem = str(Path(problem).absolute())  # the user's code may change directory
    own = WorkerInputs(
        problem, str(data.absolute()) if data else None, device, own_code=own_code, plugins=plugins
    )
    settings = WorkerSettings(dialer_from(address, key, insecure=insecure), own, id_, wait=wait)
    exit_after(lambda: work(settings))


def _experiment_to_serve(
    file: Path | None, set_: list[str] | None, destination: "Destination"
) -> "Experiment":
    from rennala_core.spec.cluster import process_faults_of_server

    if not (file := file or _stored_file(destination)):
        raise InputError("give an experiment file, or --resume a run")
    experiment = experiment_from(file, set_)
    if process_faults_of_server(experiment):
        log.warning("warning: only `rennala run` can kill or freeze the server; skipping those")
    return experiment


def _check(
    file: Path | None, set_: list[str] | None, destination: "Destination", device: str | None
) -> None:
    """Loads all that a server would load, for `--check`. It writes nothing."""
    from rennala_core.folder.tensors import load_start
    from rennala_core.problems.task import Task
    from rennala_core.spec.experiment import keeps_data_at_workers

    experiment = _experiment_to_serve(file, set_, destination)
    if not (destination.is_finished(experiment) or keeps_data_at_workers(experiment)):
        if stored := destination.stored:
            start = load_start(stored.path)
            Task(experiment, stored.encoding, device, start.provenance).go_on_from(start)
        else:
            Task(experiment, device=device).start()
    print(f"{file or _stored_file(destination)} is in order")


def _stored_file(destination: "Destination") -> Path | None:
    """Returns the experiment file of the run to resume, or None without `--resume`."""
    from rennala_core.folder import files

    if destination.resume and not destination.stored:
        raise InputError(
            f"{destination.folder} holds no run; check --resume, or give a file to start one"
        )
    return destination.folder / files.EXPERIMENT if destination.resume else None


@contextmanager
def _summarised(folder: Path) -> Iterator[None]:
    """Prints how the run ended once the block is over, and exits with the matching code."""
    from rennala_core.folder import files
    from rennala_core.folder.reader import RunFolder

    code = 0
    try:
        yield
    except KeyboardInterrupt:
        code = INTERRUPTED
    if (folder / files.SUMMARY).exists():
        summary = RunFolder(folder).summary
        saved = folder / files.REPORT if (folder / files.REPORT).exists() else folder
        with suppress(OSError):  # the terminal has closed
            print(*describe_summary(summary), f"saved: {saved}", sep="\n", flush=True)
        if summary.status not in ("finished", "stopped") and not code:
            say(f"error: the run {summary.status}: {summary.reason}")
            code = FAILED
    raise Exit(code)
