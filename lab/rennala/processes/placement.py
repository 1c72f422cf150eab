"""Decides where `rennala run` starts its workers, and how the server recognises them.

This file has the interface and the local placement. The others use Ray and ssh.
"""

import secrets
import time
from abc import ABC, abstractmethod
from typing import NamedTuple

from rennala.processes.keeping import Keeper
from rennala.processes.orders import WorkerOrders
from rennala_core import limits
from rennala_core.errors import InputError
from rennala_core.spec.algorithms import plugins_for_workers
from rennala_core.spec.experiment import Experiment
from rennala_proto.address import Address


class Opening(NamedTuple):
    """The keys, as text, of a run that outside workers may join. On loopback it needs none."""

    server: str | None = None
    worker: str | None = None
    operator: str | None = None


class Placement(ABC):
    """Starts, watches and stops the workers of one run."""

    listen: Address
    """Where the server is to listen."""

    token: str | None = None
    key: str | None = None
    """The server admits workers by a shared `token`, or by TLS with its own `key`."""

    operator_key: str | None = None

    device: str | None = None
    """The type of device for the workers, if it is not theirs to choose."""

    run_has_begun = False

    @abstractmethod
    def start(self, address: Address) -> None:
        """Starts the workers, which dial the server at `address`."""

    @abstractmethod
    def exit_codes(self) -> list[int | None]:
        """Returns each rank's exit code, or None while the rank has a worker or may get one."""

    @abstractmethod
    def stop(self) -> None: ...


class LocalPlacement(Placement):
    """Runs a process on this machine for each rank. With an `opening`, others may join."""

    def __init__(
        self,
        experiment: Experiment,
        listen: Address | None,
        opening: Opening | None = None,
        first: int = 0,
    ) -> None:
        if experiment.listed > limits.LOCAL_WORKERS:
            raise InputError(
                f"workers: `run` starts at most {limits.LOCAL_WORKERS} processes, not "
                f"{experiment.listed:,}; use `simulate`, or `server` with workers on other machines"
            )
        self.listen = listen or Address("127.0.0.1", 0)
        if not (opening or self.listen.is_loopback):
            raise InputError(f"--listen {listen}: `run` stays on loopback; use `rennala server`")
        self.token = None if opening else secrets.token_hex(32)
        self.key, self._worker_key, self.operator_key = opening or Opening()
        self._experiment = experiment
        self._first = first  # the ranks before this one need no process
        self._keepers: list[Keeper] = []

    def start(self, address: Address) -> None:
        factory = getattr(self._experiment.problem, "factory", None)
        plugins = plugins_for_workers(self._experiment)
        for rank in range(self._first, self._experiment.listed):
            orders = WorkerOrders(
                str(address.from_here), rank, self.token, self._worker_key, factory
            )
            self._keepers.append(Keeper(orders._replace(device=self.device, plugins=plugins)))

    def exit_codes(self) -> list[int | None]:
        return [None] * self._first + [keeper.poll(self.run_has_begun) for keeper in self._keepers]

    def stop(self) -> None:
        for keeper in self._keepers:
            keeper.ask_to_stop()
        deadline = time.monotonic() + 3
        for keeper in self._keepers:
            keeper.end(max(0.0, deadline - time.monotonic()))
