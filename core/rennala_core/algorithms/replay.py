"""Repeats an algorithm's run from its record, with the algorithm's own code."""

import math
from collections import deque

from rennala_core.algorithms.engine import Effects, EndedRound
from rennala_core.algorithms.in_process import InProcess
from rennala_core.coordinator.commands import Call, Step
from rennala_core.errors import RunError
from rennala_core.learning.learner import Stepped


class AlgorithmReplay:
    def __init__(self, played: InProcess) -> None:
        self.model = played.engine.model
        self.magnitude = 0.0  # the norm of the last step's vector, to measure a difference against
        self._played = played
        self._ended: deque[EndedRound] = deque()  # one call may end several rounds

    def advance(self, recorded: Step) -> Stepped:
        """Makes the calls of the next round. Raises RunError if they do not end it as recorded."""
        for call in recorded.calls:
            if self._ended:
                raise _differs(recorded, "steps earlier")
            self._ended += self._make(call, recorded).ended
        if not self._ended:
            raise _differs(recorded, "does not step")
        stepped, self.model = self._ended.popleft()
        self.magnitude = stepped.fingerprint[0]
        if stepped.step.used != recorded.used or not math.isclose(
            stepped.step.factor, recorded.factor, rel_tol=1e-6
        ):
            raise _differs(recorded, "takes other gradients or another scale")
        return stepped

    def _make(self, call: Call, recorded: Step) -> Effects:
        engine = self._played.engine
        if not engine.has_started:
            return engine.start(call.time)
        if call.worker is None:
            if engine.timers.next_time > call.time:
                raise _differs(recorded, f"has no timer at {call.time:g} s")
            return engine.timer(call.time)
        standing = engine.jobs.of(call.worker)
        if standing is None or call.number < standing.number:
            raise _differs(recorded, f"has no job for a result of worker {call.worker}")
        data = self._played.answer(call.worker, standing.as_job(id=0), call.number)
        return engine.result(call, self._played.read(data))


def _differs(recorded: Step, how: str) -> RunError:
    return RunError(
        f"round {recorded.round}: the algorithm {how}, unlike in the record. Its code has changed, "
        "or it depends on something beside its attributes and `run`, such as an unseeded generator"
    )
