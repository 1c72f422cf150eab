"""The messages between a parent process and its children, which travel as JSON.

A child's *orders* say which role it plays, and with what settings. A server sends *news* back to
its launcher.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from rennala_proto.address import Address

if TYPE_CHECKING:
    from rennala_proto.credentials import Credentials
    from rennala_worker.worker import WorkerSettings


class WorkerOrders(NamedTuple):
    """The orders of a worker's process."""

    address: str
    rank: int | None
    token: str | None = None
    key: str | None = None  # the text of a key file
    factory: str | None = None
    data: str | None = None
    device: str | None = None
    identity: str | None = None  # the identity of its supervisor, if it has one
    quiet: bool = True
    spawned: float | None = None  # when its supervisor started it, on the monotonic clock
    argv: list[str] | None = None  # the script's arguments, under `launch`
    terminated: int = 0  # its exit code after SIGTERM
    run: str = ""  # the id of its supervisor's run
    own_code: bool = False
    plugins: Sequence[str] = ()  # as in `WorkerInputs`

    @staticmethod
    def from_supervisor(settings: "WorkerSettings", relay: Address, quiet: bool) -> "WorkerOrders":
        """Returns the orders of a supervisor's worker, which dials the supervisor's relay."""
        dialer = settings.dialer
        return WorkerOrders(
            address=str(relay),
            rank=settings.rank,
            token=dialer.token,
            key=dialer.credentials.text if dialer.credentials else None,
            factory=settings.own.factory,
            data=settings.own.data,
            device=settings.own.device,
            identity=settings.identity,
            quiet=quiet,
            argv=settings.own.argv,
            own_code=settings.own.own_code,
            plugins=settings.own.plugins,
            run=settings.run,
        )

    def settings(self) -> "WorkerSettings":
        from rennala_core.problems.worker_problem import WorkerInputs
        from rennala_proto.dialing import Dialer
        from rennala_worker.worker import WorkerSettings

        dialer = Dialer(Address.parse(self.address), credentials_in(self.key), self.token)
        own = WorkerInputs(
            self.factory,
            self.data,
            self.device,
            self.argv,
            own_code=self.own_code,
            plugins=self.plugins,
        )
        if self.identity:
            return WorkerSettings(
                dialer,
                own,
                self.rank,
                self.identity,
                supervised=True,
                spawned=self.spawned,
                run=self.run,
            )
        return WorkerSettings(dialer, own, self.rank)


class ServerOrders(NamedTuple):
    """The orders of a server's process. Most fields become its `ServerSettings`."""

    experiment: dict[str, Any]  # in the shape of an experiment file
    folder: str
    listen: str
    resume: bool
    epoch: float | None
    metrics: str | None
    device: str | None
    evaluates: bool
    token: str | None
    key: str | None
    trusts_workers: bool  # whether they all start here, from the server's own files
    pipe: int  # the file descriptor to write news to
    quiet: bool
    script: tuple[str, bool] | None = None  # a `ScriptProcess`, if a script's loop takes the steps
    feed: str | None = None  # the folder of a `ModelFeed`, if a script's loop follows the run


class LaunchOptions(NamedTuple):
    """The flags of `rennala launch` that say where the server and the workers run."""

    listen: str | None
    metrics: str | None
    ray: str | None
    device: str | None
    hosts: str | None
    ssh: str | None
    remote: str | None
    environment: dict[str, str]  # for the machines of `hosts`
    opening: tuple[str | None, str | None, str | None] | None  # an `Opening`
    dashboard: bool


class LauncherOrders(NamedTuple):
    """The orders of a launcher, which keeps a server and workers going for a script's own loop."""

    experiment: dict[str, Any]
    folder: str
    options: LaunchOptions  # which arrives as a list
    socket: str | None = None  # at which a loop that takes the steps waits for the server
    script_computes: bool = False
    feed: str | None = None  # from which a loop that follows the run takes its models
    resume: bool = False


class RunnerOrders(NamedTuple):
    """The orders of a process that does a study's runs, one after another."""

    connection: int  # the file descriptor on which the runs are requested
    live: bool


class ReferenceOrders(NamedTuple):
    """The orders of a process that computes the fingerprint which each rank should have."""

    folder: str
    ranks: list[int]
    answers: int  # the file descriptor to write the fingerprints to


class DashboardOrders(NamedTuple):
    """The orders of a process that serves the live page."""

    address: str
    key: str | None  # the operator's
    socket: int  # the file descriptor of the page's listening socket
    secret: str  # the part of the page's URL that admits a browser


Orders = (
    ServerOrders | WorkerOrders | RunnerOrders | DashboardOrders | ReferenceOrders | LauncherOrders
)
ROLES: dict[str, type[Orders]] = {
    "server": ServerOrders,
    "worker": WorkerOrders,
    "runner": RunnerOrders,
    "dashboard": DashboardOrders,
    "reference": ReferenceOrders,
    "launcher": LauncherOrders,
}


class News(NamedTuple):
    """One message from a server to its launcher. Exactly one field is set."""

    address: str | None = None  # the server listens there, and from now on handles signals
    epoch: float | None = None  # round 1 began then, on the monotonic clock
    bad_input: str | None = None
    failure: str | None = None
    round: int | None = None  # this round has ended, which triggers a fault of the server


def credentials_in(key: str | None) -> "Credentials | None":
    from rennala_proto.credentials import Credentials

    return Credentials.parse(key) if key else None
