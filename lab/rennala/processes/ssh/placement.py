"""Places the workers on machines that ssh reaches. The ranks are dealt to the hosts in turn."""

import time
from contextlib import ExitStack
from pathlib import Path

from rennala.console import log
from rennala.keys import make_keys, offered_to_the_operator
from rennala.processes.placement import Placement
from rennala.processes.shipping import code_for_workers
from rennala.processes.ssh.commands import Hosts
from rennala.processes.ssh.machine import Machine
from rennala.processes.ssh.messages import AgentOrders
from rennala_core.errors import InputError
from rennala_core.spec.experiment import Experiment
from rennala_proto.address import Address

_FOR_STRAGGLERS = 5.0  # seconds after which a run with enough machines starts without the rest


class SshPlacement(Placement):
    """Runs the workers through one agent on each host.

    It logs in before the run exists, so that a machine that is not ready leaves no run folder
    behind.
    """

    def __init__(
        self, experiment: Experiment, listen: Address | None, hosts: Hosts, first: int = 0
    ) -> None:
        """With `first` = 1, rank 0 is a script's own process, which stands for this host."""
        size = experiment.listed
        names = sorted(hosts.names, key=lambda name: not (first and hosts.is_here(name)))
        if len(names) > size:
            raise InputError(
                f"--hosts names {len(names)} and the experiment has ranks for {size}; raise "
                f"`count` under [[workers]], as with --set workers.0.count={len(names)}"
            )
        self._experiment = experiment
        self._first = first
        self._environment = hosts.environment
        self._code = code_for_workers(experiment)
        self._keys = make_keys()
        self.key = self._keys["server"].text
        self.operator_key = self._keys["operator"].text
        self.listen = listen or Address("0.0.0.0", 0)
        self._held = ExitStack()
        ranks: dict[str, list[int]] = {}
        for rank in range(first, size):
            ranks.setdefault(names[rank % len(names)], []).append(rank)
        extras = "[torch]" if experiment.problem.kind in ("torch", "loop") else ""
        self._machines = [Machine(hosts, host, ranks[host], extras) for host in ranks]
        try:
            self._log_in()
        except BaseException:
            self.stop()
            raise

    def start(self, address: Address) -> None:
        self._held.enter_context(offered_to_the_operator(self._keys["operator"]))
        here = Path.cwd()
        at_home = [here.relative_to(Path.home())] if here.is_relative_to(Path.home()) else []
        orders = AgentOrders(
            ranks=[],
            host=None if address.is_any else address.host,
            port=address.port,
            key=self._keys["worker"].text,
            device=self.device,
            code=self._code,
            folders=list(map(str, [here, *at_home])),
            replaces=None,
            environment=self._environment,
        )
        for machine in self._machines:
            machine.give(orders, str(address.from_here))

    def exit_codes(self) -> list[int | None]:
        # Each dict is copied first, because its machine's thread may add to it.
        codes = {rank: code for each in self._machines for rank, code in [*each.codes.items()]}
        return list(map(codes.get, range(self._experiment.listed)))

    def stop(self) -> None:
        with self._held:
            for machine in self._machines:
                machine.unwanted.set()
            for machine in filter(Machine.is_alive, self._machines):
                machine.join()

    def _log_in(self) -> None:
        """Starts the machines, and waits for their logins. Raises if too few are ready."""
        machines = self._machines
        needed = self._experiment.needed - self._first
        began = time.monotonic()
        for machine in machines:
            machine.start()
        while True:
            tried = [machine for machine in machines if machine.was_tried.is_set()]
            troubles = [trouble for machine in tried if (trouble := machine.trouble)]
            ready = sum(len(machine.ranks) for machine in tried if not machine.trouble)
            has_waited_enough = ready >= needed and time.monotonic() - began > _FOR_STRAGGLERS
            if len(tried) == len(machines) or has_waited_enough:
                break
            time.sleep(0.05)
        if troubles and ready < needed:
            message = "\n".join(map(str, troubles))
            if ready:
                message += f"\nTo start with the other machines, set min_workers = {ready}"
            raise type(troubles[0])(message)
        for trouble in troubles:
            log.warning("warning: %s\nstarting without it; it joins when it can", trouble)
