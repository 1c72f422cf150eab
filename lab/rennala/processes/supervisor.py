"""Emulates one rank's link and faults, on the worker's own machine.

The supervisor starts the worker as a child, passes the worker's connections through a relay that
shapes them, and kills or freezes the worker with signals.

The supervisor's own stream to the server bypasses the relay. That stream carries only the run's
clock, the faults that are added in mid-run, and a report of each fault. The reports go only to the
run's log, so the coordinator must notice an emulated fault as it would notice a real one.
"""

import asyncio
import json
import signal
import time
from collections import deque

from rennala.console import log
from rennala.processes.children import Child, how_it_ended
from rennala.processes.orders import WorkerOrders
from rennala_core.network.conditions import Conditions
from rennala_core.network.fault_schedule import Change, FaultSchedule
from rennala_core.seeds import Purpose, rng_for
from rennala_core.spec.faults import Emulation, Fault
from rennala_proto import rennala_pb2 as pb
from rennala_proto.relay import Relay
from rennala_worker.clock import Clock
from rennala_worker.control_stream import ControlStream, together
from rennala_worker.redial import Redialler
from rennala_worker.worker import WorkerSettings

_POLL = 0.02  # seconds
_UNSENT_REPORTS = 10_000  # the most that are kept while the server is out of reach


class _Over(Exception):
    """Ends both of the supervisor's loops, and carries its exit code."""

    def __init__(self, exit_code: int) -> None:
        self.exit_code = exit_code


class Supervisor:
    """Runs two loops: one stays connected to the server, and one applies faults to the worker."""

    def __init__(self, settings: WorkerSettings, quiet: bool) -> None:
        self._settings = settings
        self._quiet = quiet
        self._redialler = Redialler(settings.dialer, settings.wait)
        self._first: pb.Welcome | None = None  # the server's first welcome
        self._known: list[Fault] = []  # the emulation's faults, and those that rounds triggered
        self._live: list[Fault] = []  # the faults that an operator has injected
        self._is_final = False  # whether the worker is killed for good
        self._relay: Relay | None = None
        self._clock = Clock()
        self._control: ControlStream | None = None
        self._reports: deque[pb.FromWorker] = deque(maxlen=_UNSENT_REPORTS)
        self._child: Child | None = None

    async def run(self) -> int:
        """Supervises until the run or the worker ends, and returns the exit code."""
        try:
            await together(self._stay_in_touch(), self._supervise())
        except _Over as over:
            return over.exit_code
        finally:
            if self._child:
                self._child.end()
            if self._relay:
                self._relay.close()
        raise AssertionError("both loops end only by raising")

    async def _stay_in_touch(self) -> None:
        await self._redialler.run(self._connect)
        raise _Over(0)

    async def _connect(self) -> None:
        """Serves one connection to the server, until that connection ends."""
        settings = self._settings
        clock = Clock()
        hello = pb.Hello(
            identity=settings.identity,
            role=pb.Hello.SUPERVISOR,
            rank=settings.rank,
            insist=True,
            run=settings.run,
        )
        async with settings.dialer.channel() as channel:
            control = self._control = ControlStream(channel, settings.dialer)
            welcome = await control.greet(hello)
            self._redialler.welcomed(welcome)
            await self._take_emulation(welcome)

            def obey(message: pb.ToWorker) -> None:
                if control.synchronised.is_set():  # until then the last connection's clock runs on
                    self._clock = clock
                if message.HasField("strike"):
                    control.send(pb.FromWorker(applied=self._strike(message.strike)))
                self._catch_up()
                self._update_relay()

            def fill(probe: pb.Probe) -> None:
                probe.faults[:] = self._conditions.kinds

            await together(
                control.listen(clock, obey), control.speak(self._next_report), control.probe(fill)
            )

    def _next_report(self) -> pb.FromWorker | None:
        return self._reports.popleft() if self._reports else None

    async def _take_emulation(self, welcome: pb.Welcome) -> None:
        """Takes the link and faults from a welcome.

        The first also starts the relay and the worker.
        """
        emulation = Emulation.model_validate(json.loads(welcome.emulation))
        if self._first:
            for fault in emulation.faults:  # a round may have ended while we were away
                self._add(fault)
            return
        self._first = welcome
        self._reports.append(pb.FromWorker(fault=pb.FaultReport(time=welcome.time)))
        self._known = list(emulation.faults)
        self._schedule = FaultSchedule.of(emulation)
        self._conditions = Conditions(emulation.link, emulation.seed, emulation.worker)
        dialer = self._settings.dialer
        rng = rng_for(emulation.seed, Purpose.JITTER, emulation.worker)
        self._relay = Relay(
            dialer.address,
            self._conditions,
            rng,
            own_user_only=True,
            check_target=dialer.check_owner,
        )
        relay = await self._relay.start()
        self._orders = WorkerOrders.from_supervisor(self._settings, relay, self._quiet)
        self._enforce()

    def _add(self, fault: Fault) -> None:
        """Schedules a fault, unless it is already known or still waits for its round."""
        if fault not in self._known and not fault.round:
            self._known.append(fault)
            self._schedule.add(fault.beginning_at(min(fault.at, self._clock.now())))

    def _strike(self, strike: pb.Strike) -> pb.Applied:
        """Applies a fault that the server has sent, and returns the acknowledgement.

        A strike with no fault heals all faults. A strike with a `request` is an operator's. Any
        other was triggered by the end of a round.
        """
        self._catch_up()
        now = self._clock.now()
        if not strike.fault:
            self._schedule.heal(now)
        elif strike.request:
            self._live.append(Fault.model_validate(json.loads(strike.fault)).beginning_at(now))
            self._schedule.add(self._live[-1])
        else:
            self._add(Fault.model_validate(json.loads(strike.fault)))
        self._catch_up(live=bool(strike.request))
        return pb.Applied(change=strike.request, time=now)

    async def _supervise(self) -> None:
        """Applies faults as they fall due, until the worker exits or is killed for good."""
        while not self._is_final:
            if self._child and (code := self._child.exit_code) is not None:
                if code < 0:
                    log.error("error: worker %s %s", self._settings.rank, how_it_ended(code))
                raise _Over(code if code >= 0 else 128 - code)  # 128 + the signal, as in a shell
            await asyncio.sleep(min(_POLL, max(0.001, self._catch_up())))
        while self._reports:
            await asyncio.sleep(_POLL)
        await asyncio.sleep(0.5)  # for the report to arrive
        raise _Over(0)  # which frees the rank for another worker

    def _catch_up(self, *, live: bool = False) -> float:
        """Applies the changes that are due, and returns the seconds until the next change.

        With `live`, the changes are reported as an operator's.
        """
        if self._first is None or self._clock.epoch is None:
            return _POLL
        while (wait := self._schedule.next_time - self._clock.now()) <= 0:
            change = self._schedule.pop()
            fault = change.fault
            joined = self._first.time
            # A fault that began before we joined was meant for the rank's previous worker, and is
            # skipped. A delay that is still in force does apply, since a slow link stays slow.
            is_lasting_delay = fault.kind == "delay" and fault.end > joined
            if fault.at >= joined or fault in self._live or is_lasting_delay:
                self._undergo(change, live=live)
        return wait

    def _undergo(self, change: Change, *, live: bool) -> None:
        """Begins or ends one fault, and queues its report."""
        fault = change.fault
        now = self._clock.now()
        self._conditions.apply(change)
        self._enforce()
        report = pb.FaultReport(time=now, kind=fault.kind, begins=change.begins, live=live)
        report.began = fault.at
        report.shared = fault.worker == "server"
        report.direction = fault.direction or ""
        report.duration = fault.duration or 0
        report.link.update(fault.numbers or {})
        report.faults[:] = self._conditions.kinds
        self._reports.append(pb.FromWorker(fault=report))
        if self._control:
            self._control.wake.set()
        # A kill with no duration is final, unless it is an operator's, which can still be healed.
        if fault.kind == "kill" and not fault.duration and fault not in self._live:
            self._is_final = True

    def _update_relay(self) -> None:
        assert self._relay is not None
        has_started = self._clock.epoch is not None
        self._relay.update(time.monotonic() - self._clock.now() if has_started else None)

    def _enforce(self) -> None:
        """Makes the relay and the worker's process match the faults that are in force."""
        self._update_relay()
        if not self._conditions.has("kill"):
            orders = self._orders._replace(spawned=time.monotonic())
            self._child = self._child or Child(orders, share_cores=False)
            self._child.signal(signal.SIGSTOP if self._conditions.has("freeze") else signal.SIGCONT)
        elif self._child:
            self._child.end()
            self._child = None
