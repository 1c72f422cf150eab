"""Tells the server of each step that has ended, and tells a restarted server again."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from torch import Tensor

from rennala.loop.server_link import Connection
from rennala_core.folder.summary import Summary
from rennala_proto import rennala_pb2 as pb

_EVERY = 0.25  # seconds between two reports, so that a quick loop does not wake the server often


class DoneShare(NamedTuple):
    worker: int
    pieces: range
    seconds: float


class _Ended(NamedTuple):
    number: int
    time: float
    shares: Sequence[DoneShare]
    own_seconds: float
    loss: Tensor | float  # read only when it is reported, since reading it waits for the device


class StepRecord:
    """Keeps each step until the server has saved it.

    With `at_once`, every step is reported as it ends, because a fault may be waiting for it. A
    resumed run counts on from its `stored` summary.
    """

    def __init__(self, stored: Summary | None, *, at_once: bool) -> None:
        self.steps = 0  # in this launch
        self.earlier_seconds = stored.time if stored else 0.0
        self._earlier_steps = stored.rounds if stored else 0
        self.pieces: Counter[int] = Counter()  # that each worker has given
        self._every = 0.0 if at_once else _EVERY
        self._unsaved: deque[_Ended] = deque()
        self._unreported = 0  # of those, at the end
        self._reported_at = 0.0

    def add(
        self, ended: float, shares: Sequence[DoneShare], own_seconds: float, loss: Tensor
    ) -> None:
        self.steps += 1
        for worker, pieces, _ in shares:
            self.pieces[worker] += len(pieces)
        kept = loss.item() if loss.is_cpu else loss.clone()  # the script may change it in place
        number = self._earlier_steps + self.steps
        self._unsaved.append(_Ended(number, ended, shares, own_seconds, kept))
        self._unreported += 1

    def saved(self, number: int) -> None:
        while self._unsaved and self._unsaved[0].number <= number:
            self._unsaved.popleft()
        self._unreported = min(self._unreported, len(self._unsaved))

    def server_restarted(self) -> None:
        self._unreported = len(self._unsaved)

    def report_if_due(self, server: Connection) -> None:
        if time.monotonic() >= self._reported_at + self._every:
            self.report(server)

    def report(self, server: Connection) -> None:
        message = pb.FromScript()
        for ended in islice(self._unsaved, len(self._unsaved) - self._unreported, None):
            step = message.steps.steps.add(number=ended.number, time=ended.time)
            step.loss = float(ended.loss)
            step.own_seconds = ended.own_seconds
            for worker, pieces, seconds in ended.shares:
                step.shares.add(
                    worker=worker, first=pieces.start, size=len(pieces), seconds=seconds
                )
                step.pieces = max(step.pieces, pieces.stop)
        if self._unreported:
            server.send(message)
        self._unreported = 0
        self._reported_at = time.monotonic()
