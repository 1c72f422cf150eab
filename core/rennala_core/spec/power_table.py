"""What every kind of power has."""

from typing import ClassVar

from rennala_core.power.schedule import Curve
from rennala_core.spec.base import Rate, Table


class PowerTable(Table):
    is_plain_data: ClassVar[bool] = True  # it names no file and no code

    scale: Rate = 1.0

    def curves(self, seed: int, workers: range) -> tuple[list[Curve], float]:
        """A curve for each worker of a group, and what to multiply them by."""
        return [self._curve()] * len(workers), self.scale

    def _curve(self) -> Curve:
        raise NotImplementedError
