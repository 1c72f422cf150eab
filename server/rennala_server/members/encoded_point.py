"""A round's point, in the form that each worker needs. Each form is serialised once, for all."""

from functools import cached_property

import numpy as np

from rennala_core.learning.learner import Learner
from rennala_proto.framing import Outgoing
from rennala_proto.shared import SlabPool


class EncodedPoint:
    """With `outlasts`, the point is still of use when the next is out, and is never cut short."""

    def __init__(self, learner: Learner, outlasts: bool, pool: SlabPool) -> None:
        point, self._differences = learner.model.point, list(learner.differences)
        self.round, self.outlasts, self.size = learner.model.rounds + 1, outlasts, point.nbytes
        self._forms = {0: Outgoing(point, for_many=True)}  # by the round that they start from
        self._point, self._pool = point, pool

    @cached_property
    def shared(self) -> Outgoing | None:
        """It keeps the memory from being reused, for as long as someone refers to it."""
        lent = self._pool.share(self._point)
        return lent and Outgoing(lent[1], handle=lent[0])

    def for_holder_of(self, held: int) -> tuple[int, Outgoing]:
        """The round whose point the tensor is to be added to, or 0 if it is the whole point."""
        if not held or not 0 < self.round - held <= len(self._differences):
            return 0, self._forms[0]
        if held not in self._forms:
            missed = self._differences[held - self.round :]
            self._forms[held] = Outgoing(
                np.stack(missed) if missed[1:] else missed[0], for_many=True
            )
        return held, self._forms[held]
