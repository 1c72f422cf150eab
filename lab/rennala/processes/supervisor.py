"""Applies one place's link and faults, on the worker's own machine.

The supervisor starts the worker, relays its connections and sends it signals. Its own line to the
server bypasses the relay, and carries only the run's clock and a report of each fault. Those
reports go to the log: the coordinator finds out as it would in the field.
"""

import asyncio
import signal
from collections import deque

from rennala.console import log
from rennala.processes.children import Child, how_it_ended
from rennala.processes.orders import WorkerOrders
from rennala.processes.relay import Relay
from rennala.processes.runtime import FAILED
from rennala_core.errors import InputError
from rennala_core.seeds import Purpose, rng_for
from rennala_core.spec.faults import Change, Conditions, FaultPlan
from rennala_proto import rennala_pb2 as pb
from rennala_worker.clock import Clock
from rennala_worker.control_stream import ControlStream, Redialler, together
from rennala_worker.worker import Settings

_POLL = 0.02
_UNSENT_REPORTS = 10_000


class _Over(Exception):
    def __init__(self, exit_code: int) -> None:
        self.exit_code = exit_code


class Supervisor:
    def __init__(self, settings: Settings, quiet: bool) -> None:
        self._settings = settings
        self._quiet = quiet
        self._redialler = Redialler(settings.dialer)
        self._welcome: asyncio.Future[pb.Welcome] = asyncio.Future()
        self._clock = Clock()
        self._control: ControlStream | None = None
        self._reports: deque[pb.FromWorker] = deque(maxlen=_UNSENT_REPORTS)
        self._child: Child | None = None

    async def run(self) -> int:
        try:
            await together(self._stay_in_touch(), self._supervise())
        except _Over as over:
            return over.exit_code
        finally:
            if self._child:
                self._child.end()
        raise AssertionError("both loops end only by raising")

    async def _stay_in_touch(self) -> None:
        await self._redialler.run(self._connect)
        raise _Over(0)

    async def _connect(self) -> None:
        settings, clock = self._settings, Clock()
        hello = pb.Hello(
            identity=settings.identity, role=pb.Hello.SUPERVISOR, place=settings.place, insist=True
        )
        async with settings.dialer.channel() as channel:
            control = self._control = ControlStream(channel, settings.dialer)
            welcome = await control.greet(hello)
            self._redialler.welcomed(welcome)
            if not self._welcome.done():
                self._welcome.set_result(welcome)
            elif welcome.run != self._welcome.result().run:
                raise InputError("the server now holds another run; start this worker again")

            def adopt_clock(message: pb.ToWorker) -> None:
                if control.synchronised.is_set():  # until then the last connection's clock runs on
                    self._clock = clock

            await together(
                control.listen(clock, adopt_clock),
                control.speak(self._next_report),
                control.probe(),
            )

    def _next_report(self) -> pb.FromWorker | None:
        return self._reports.popleft() if self._reports else None

    async def _supervise(self) -> None:
        welcome = await self._welcome
        plan, dialer = FaultPlan.model_validate_json(welcome.plan), self._settings.dialer
        self._conditions = Conditions(plan.link)
        rng = rng_for(plan.seed, Purpose.JITTER, plan.worker)
        self._relay = Relay(dialer.address, self._conditions, rng)
        relay = await self._relay.start()
        self._orders = WorkerOrders.from_supervisor(self._settings, relay, self._quiet)
        try:
            self._enforce()
            for change in plan.changes():
                # What struck the place before we came struck someone else. A slow link stays slow.
                fault = change.fault
                if fault.at >= welcome.time or (fault.kind == "delay" and fault.end > welcome.time):
                    await self._watch_until(change.time)
                    await self._undergo(change)
            await self._watch_until(float("inf"))
        finally:
            self._relay.close()

    async def _watch_until(self, time: float) -> None:
        while self._clock.epoch is None or self._clock.now() < time:
            if self._child and (code := self._child.exit_code) is not None:
                if code < 0:
                    log.error("error: worker %s %s", self._settings.place, how_it_ended(code))
                raise _Over(code if code >= 0 else FAILED)
            await asyncio.sleep(min(_POLL, max(0.001, time - self._clock.now())))

    async def _undergo(self, change: Change) -> None:
        report = pb.FaultReport(
            time=self._clock.now(), kind=change.fault.kind, begins=change.begins
        )
        self._conditions.apply(change)
        self._enforce()
        self._reports.append(pb.FromWorker(fault=report))
        if self._control:
            self._control.wake.set()
        if change.fault.kind == "kill" and change.fault.duration is None:
            while self._reports:
                await asyncio.sleep(_POLL)
            await asyncio.sleep(0.5)  # for the report to arrive
            raise _Over(0)  # which frees the place for another worker

    def _enforce(self) -> None:
        self._relay.update()
        if not self._conditions.has("kill"):
            self._child = self._child or Child(self._orders, share_cores=False)
            self._child.signal(signal.SIGSTOP if self._conditions.has("freeze") else signal.SIGCONT)
        elif self._child:
            self._child.end()
            self._child = None
