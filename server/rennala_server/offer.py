"""A round's point, in the form that each worker needs. Each form is serialised once, for all."""

from collections.abc import Sequence

import numpy as np

from rennala_core.arrays import Array
from rennala_proto.framing import Outgoing


class Offer:
    """With `outlasts`, the point is still of use when the next is out, and is never cut short."""

    def __init__(
        self, round: int, point: Array, differences: Sequence[Array], outlasts: bool
    ) -> None:
        self.round, self.outlasts = round, outlasts
        self._differences = list(differences)
        self._forms = {0: Outgoing(point, shared=True)}  # by the round that they start from

    def for_holder_of(self, held: int) -> tuple[int, Outgoing]:
        """The round whose point the tensor is to be added to, or 0 if it is the whole point."""
        if not held or not 0 < self.round - held <= len(self._differences):
            return 0, self._forms[0]
        if held not in self._forms:
            missed = self._differences[held - self.round :]
            self._forms[held] = Outgoing(np.stack(missed) if missed[1:] else missed[0], shared=True)
        return held, self._forms[held]
