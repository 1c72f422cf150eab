"""The agent: the process that ssh starts on a machine, to keep that machine's workers going.

The agent stops its workers and removes their code when the launcher hangs up or falls silent. It
does the same when a newer agent has removed its temporary folder. The workers' key is never written
to disk.
"""

import json
import os
import select
import shutil
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from rennala.processes.children import ONE_THREAD
from rennala.processes.keeping import keep_worker
from rennala.processes.orders import WorkerOrders
from rennala.processes.shipping import with_code
from rennala.processes.ssh.messages import SILENCE, AgentOrders, build, marked
from rennala_proto.address import Address
from rennala_proto.credentials import Credentials
from rennala_proto.dialing import Dialer
from rennala_server.signals import stop_signals


class Agent:
    """Takes the launcher's orders on standard input, and answers on standard output."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._over = threading.Event()
        self._keepers: list[threading.Thread] = []
        self._to_launcher = os.dup(1)
        os.dup2(2, 1)  # what the user's code prints goes to standard error

    def run(self) -> None:
        for number in stop_signals():
            signal.signal(number, lambda *_: self._over.set())
        self._tell(build=build(), folder=str(self._folder))
        try:
            for line in filter(None, self._lines()):
                self._start(AgentOrders(**json.loads(line)))
        finally:
            self._over.set()
            for keeper in self._keepers:
                keeper.join()

    def _lines(self) -> Iterator[bytes]:
        """Yields the launcher's lines until the agent should end. A heartbeat is an empty line."""
        text = b""
        heard = time.monotonic()
        while self._folder.exists() and not self._over.is_set():
            if select.select([0], [], [], 0.1)[0]:
                if not (more := os.read(0, 1 << 20)):
                    return
                *lines, text = (text + more).split(b"\n")
                yield from lines
                heard = time.monotonic()
            elif time.monotonic() - heard > SILENCE:
                return

    def _start(self, orders: AgentOrders) -> None:
        """Ends the previous agent, unpacks the code, and starts a keeper thread for each rank."""
        if orders.replaces:
            shutil.rmtree(orders.replaces, ignore_errors=True)
        os.chdir(next((path for path in map(Path, orders.folders) if path.is_dir()), "."))
        os.environ.update(orders.environment)
        _divide_cores(len(orders.ranks))
        address = str(self._way_to_server(orders))
        common = WorkerOrders(address, None, key=orders.key, device=orders.device)
        common = with_code(common, orders.code, self._folder)
        for rank in orders.ranks:
            worker = common._replace(rank=rank)
            self._keepers.append(threading.Thread(target=self._keep, args=(worker,)))
            self._keepers[-1].start()

    def _way_to_server(self, orders: AgentOrders) -> Address:
        """Returns the server's address if it answers. Otherwise asks the launcher for a tunnel."""
        # The first word of SSH_CONNECTION is the address that the launcher's ssh came from.
        caller = os.environ.get("SSH_CONNECTION", "127.0.0.1").split()[0]
        address = Address(orders.host or caller, orders.port)
        if Dialer(address, Credentials.parse(orders.key)).finds_server():
            return address
        # Pick a port other than the server's. A worker that finds the server's own port on loopback
        # concludes that it is on the server's host.
        while address.port == orders.port:
            with socket.create_server(("127.0.0.1", 0)) as free:
                address = Address(*free.getsockname())
        self._tell(tunnel=address.port)
        return address

    def _keep(self, orders: WorkerOrders) -> None:
        if (code := keep_worker(orders, self._over)) is not None:
            self._tell(rank=orders.rank, code=code)

    def _tell(self, **fields: Any) -> None:
        with suppress(OSError):
            os.write(self._to_launcher, f"\n{marked(**fields)}\n".encode())


def _divide_cores(workers: int) -> None:
    """Divides the cores among the workers' BLAS threads, unless the user has set a number."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    threads = os.environ.get("OMP_NUM_THREADS", str(max(1, cores // workers)))
    for name in ONE_THREAD:
        os.environ.setdefault(name, threads)


def serve_launcher() -> None:
    with tempfile.TemporaryDirectory(prefix="rennala-") as folder:
        Agent(Path(folder)).run()
