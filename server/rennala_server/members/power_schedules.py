"""Streams each worker's power to it ahead of time, and changes a power in mid-run.

A power is a worker's speed over time, in gradients a second. The worker throttles itself to the
schedule that it is sent.
"""

import asyncio
import math
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

from rennala_core import limits
from rennala_core.folder.records import Event
from rennala_core.methods.base import Method
from rennala_core.power.schedule import Power
from rennala_core.spec.cluster import group_powers
from rennala_core.spec.experiment import method_of
from rennala_core.spec.loading import to_document
from rennala_core.spec.power_table import PowerTable
from rennala_core.timing.predictor import Predictor
from rennala_core.timing.scheduled_end import scheduled_end
from rennala_proto import rennala_pb2 as pb
from rennala_server.members.session import Session
from rennala_server.run.base import BaseRun
from rennala_server.run.write_queue import Write

HORIZON = 20.0  # seconds of a schedule in one message. More is sent when half is left
PIECES_IN_A_MESSAGE = 2048

_UNTHROTTLED = Power.fixed(limits.POWER)


@dataclass
class _Change:
    """An operator's change of power, which the worker has yet to confirm."""

    worker: int
    table: PowerTable
    asked: float
    # A placeholder in the recorder's queue. Its result will be the function that logs the change,
    # which cannot be made until the change's time is known. Later writes wait behind it.
    record: Future[Write]
    applied: asyncio.Future[float]


class _Stream(NamedTuple):
    """The power that is being streamed to a session, and the time up to which it has been sent."""

    power: Power
    until: float


class PowerSchedules:
    """Keeps every throttled worker supplied with its schedule, and predicts rounds from them."""

    def __init__(self, run: BaseRun) -> None:
        self.changes_made = 0
        self._run = run
        self._powers = run.powers
        self._clock = run.clock
        self._recorder = run.recorder
        self._method = method_of(run.experiment)
        self._predictor: Predictor | None = None
        self._streams: dict[Session, _Stream] = {}
        self._first_end = math.inf  # no stream runs out before this time
        self._pending: dict[int, _Change] = {}
        self._numbers = count(1)

    def round_end(self, workers: Iterable[int], start: float, round: int) -> float:
        """Returns when these workers alone would end a round begun at `start`, or infinity.

        This tells when a round is overdue. A worker with no power is unthrottled, so it counts as
        having the highest power allowed. The set of workers varies, so no predictor is kept.
        """
        powers = {worker: self._powers.get(worker, _UNTHROTTLED) for worker in workers}
        return scheduled_end(
            self._method, powers, start, round, self._run.experiment.method.batch_size
        )

    def shortest_round(self, start: float, round: int) -> float:
        """Returns the least seconds that a round begun at `start` can take, or 0 if unknown.

        Workers stay quiet for this long, so it must be a lower bound. A worker with no power could
        end the round at any moment, which leaves no bound but 0. Every round asks this of the same
        workers, so the predictor is kept until a power changes.
        """
        if not isinstance(self._method, Method) or len(self._powers) < self._run.experiment.size:
            return 0.0
        self._predictor = self._predictor or Predictor(self._method, self._powers)
        return self._predictor.round_end(start, round) - start

    def open(self, session: Session) -> None:
        """Sends a new session the start of its schedule, if its rank has a power."""
        if power := self._powers.get(session.worker):
            self._send(session, power, self._clock.now())

    def close(self, session: Session) -> None:
        self._streams.pop(session, None)
        self.stop_waiting_for(session.worker)

    def stop_waiting_for(self, worker: int, only: asyncio.Future[float] | None = None) -> None:
        """Puts the worker's unconfirmed changes into effect, each as of when it was asked for.

        `only` limits this to one change, by the future that `change` returned. The operator's call
        passes its own future when it stops waiting, so that other calls can still get an answer.
        """
        for number, change in list(self._pending.items()):
            if only is None or change.applied is only:
                self.applied(worker, number, change.asked)

    def top_up(self) -> None:
        """Sends more of its schedule to each worker that will soon run out."""
        soon = self._clock.now() + HORIZON / 2
        if self._first_end >= soon:
            return
        for session, (power, until) in self._streams.items():
            if until < soon:
                self._send(session, power, until)
        self._first_end = min((each.until for each in self._streams.values()), default=math.inf)

    def change(
        self, worker: int, table: PowerTable, session: Session | None
    ) -> asyncio.Future[float]:
        """Gives a worker a new power. The future gets the time from which that power counts.

        That is when the worker applied the change, or now if the worker is not connected.
        """
        power = self._build(table, worker)
        number = next(self._numbers)
        now = self._clock.now()
        if session:
            self._send(session, power, now, number)
        # The rounds that end before the answer comes must be predicted with the new power. So a
        # placeholder holds back the recorder's later writes until the change's time is known.
        applied: asyncio.Future[float] = asyncio.Future()
        self._pending[number] = _Change(worker, table, now, self._recorder.placeholder(), applied)
        if not session:
            self.applied(worker, number, now)
        return applied

    def applied(self, worker: int, number: int, time: float) -> None:
        """Puts change `number` into effect from `time`, for the server and in the run's record."""
        if number not in self._pending or self._pending[number].worker != worker:
            return
        change = self._pending.pop(number)
        # The worker's clock is an estimate, so its time may be too early, or invalid.
        time = time if change.asked <= time < math.inf else change.asked
        power = self._build(change.table, worker)
        recorders_copy = self._build(change.table, worker)  # the recorder has its own thread
        self._run.change_power(worker, time, power)
        self.changes_made += 1
        self._predictor = None

        def record() -> None:
            self._run.predict_with(worker, time, recorders_copy)
            self._run.write_event(Event(time, "power", worker, power=to_document(change.table)))

        change.record.set_result(record)
        change.applied.set_result(time)

    def _build(self, table: PowerTable, worker: int) -> Power:
        return group_powers(table, self._run.experiment.seed, range(worker, worker + 1))[worker]

    def _send(self, session: Session, power: Power, start: float, change: int = 0) -> None:
        """Sends the schedule from `start` on, as far as the horizon or as one message allows."""
        schedule = pb.Schedule(until=math.inf, change=change)
        for piece in power.pieces(start):
            if piece.start > start + HORIZON or len(schedule.pieces) == PIECES_IN_A_MESSAGE:
                schedule.until = piece.start
                break
            schedule.pieces.add(**piece._asdict())
        self._streams[session] = _Stream(power, schedule.until)
        self._first_end = min(self._first_end, schedule.until)
        session.send(pb.ToWorker(schedule=schedule))
