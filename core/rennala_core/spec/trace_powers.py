"""Defines the powers that replay a file: `trace`, `pool` and, for a bandwidth, `packets`."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import BaseModel, Field

from rennala_core import limits
from rennala_core.arrays import Array
from rennala_core.data.traces import Layout, Samples, TraceFile, open_trace
from rennala_core.errors import InputError
from rennala_core.power.piece import Piece
from rennala_core.power.schedule import Curve
from rennala_core.spec.base import Arguments, Duration, FilePath, Rate, one_of
from rennala_core.spec.power_table import Points, PowerTable

Signed = Annotated[float, Field(ge=-limits.POWER, le=limits.POWER)]
_PACKET_BYTES = 1500  # of each packet in mahimahi's traces


class FilePower(PowerTable):
    """Holds the keys that every replayed file has, and turns the file's samples into a curve."""

    is_plain_data: ClassVar[bool] = False

    file: FilePath
    column: str | int | None = None
    time_column: str | int | None = None
    interval: Duration | None = None
    where: Arguments = {}
    time_format: str | None = None
    decimal: Annotated[str, one_of(".", ",")] | None = None
    speedup: Annotated[float, Field(ge=1e-6, le=1e9)] = 1.0
    repeat: bool = False

    def as_plain_data(self, seed: int, worker: int) -> PowerTable:
        return self._steps

    def samples(self) -> Samples:
        return self._open().series(self.where)

    @cached_property
    def _steps(self) -> Points:
        """The first worker's curve as a list of steps, for a process that lacks the file."""
        (curve,), scale = self.curves(seed=0, workers=range(1))
        pieces = curve.one_period()
        times = [piece.start for piece in pieces]
        values = [piece.level * scale for piece in pieces]
        return Points(times=times, values=values, period=curve.period)

    def _open(self) -> TraceFile:
        layout = Layout(
            self.column, self.time_column, self.interval, self.time_format, self.decimal
        )
        return open_trace(Path(self.file), layout)

    def _held(self, samples: Samples, rates: Array) -> Curve:
        """Returns a curve that holds each rate until the next sample.

        Under `repeat`, the last rate holds for the median gap between samples.
        """
        times = samples.times / self.speedup
        period = None
        if self.repeat and len(times) > 1:
            period = float(times[-1] + np.median(np.diff(times)))
            if period < limits.SHORTEST_INTERVAL:
                raise InputError(f"{self.file}: would repeat every {period:g} s; lower speedup")
        if rates.max() > limits.POWER:
            raise InputError(f"{self.file}: gives a power above {limits.POWER:g}; lower scale")
        # Keep the samples at which the rate changes. No rate is -1, so the first is always kept.
        changes = np.flatnonzero(np.diff(rates, prepend=-1))
        pieces = map(Piece, times[changes].tolist(), rates[changes].tolist())
        return Curve(pieces, float(rates.max()), period).read_all()


class Trace(FilePower):
    """Replays a column as the power offset + scale·value, or 0 where that is negative."""

    kind: Literal["trace"] = "trace"
    scale: Signed = 1.0
    offset: Signed = 0.0
    rate: bool = False  # the values are a cumulative counter

    def curves(self, seed: int, workers: range) -> tuple[list[Curve], float]:
        samples = self._per_second(self.samples()) if self.rate else self.samples()
        rates = self.offset + self.scale * samples.values
        if rates.max() < 0:
            raise InputError(f"{self.file}: offset + scale·value is always negative; raise offset")
        curve = self._held(samples, np.maximum(rates, 0))
        return [curve] * len(workers), 1.0  # the rates already include `scale`

    def _per_second(self, counter: Samples) -> Samples:
        if len(counter.times) < 2:
            raise InputError(f"{self.file}: has one sample, and a rate needs two")
        rises = np.diff(counter.values)
        rises = np.where(rises < 0, counter.values[1:], rises)  # the counter restarted from 0
        return Samples(counter.times[:-1], rises / np.diff(counter.times))


class Pool(FilePower):
    """Replays how many machines were alive.

    The group's worker j, counting from 0, has the power `value` while more than j are alive.
    """

    kind: Literal["pool"] = "pool"
    value: Rate = 100.0

    def samples(self) -> Samples:
        return self._open().pool(self.where)

    def curves(self, seed: int, workers: range) -> tuple[list[Curve], float]:
        samples = self.samples()
        # Workers beyond the pool's largest size never run, so they share one curve.
        distinct = min(len(workers), 1 + max(0, int(np.ceil(samples.values.max()))))
        curves = [self._held(samples, self.value * (samples.values > j)) for j in range(distinct)]
        return curves + curves[-1:] * (len(workers) - distinct), self.scale


class Packets(FilePower):
    """Replays a bandwidth in mahimahi's format, and by default repeats it.

    Each line of the file is a millisecond at which one packet may cross the link.
    """

    kind: Literal["packets"] = "packets"
    repeat: bool = True

    def curves(self, seed: int, workers: range) -> tuple[list[Curve], float]:
        return [self._all_packets] * len(workers), self.scale

    @cached_property
    def _all_packets(self) -> Curve:
        ticks = np.floor(self.samples().values)
        if ticks.min() < 0 or (np.diff(ticks) < 0).any() or not 0 < ticks[-1] <= limits.PIECES:
            raise InputError(
                f"{self.file}: should have a millisecond on each line, in order, ending between "
                f"1 and {limits.PIECES:,}"
            )
        period = int(ticks[-1])  # milliseconds; the last one is millisecond 0 of the next repeat
        counts = np.bincount(ticks.astype(int) % period, minlength=period)
        samples = Samples(np.arange(period) / 1000, counts)
        return self._held(samples, counts * _PACKET_BYTES * 1000.0)


def notes_on_traces(part: object) -> list[str]:
    """Returns the notes on left-out lines, for every file that a part of an experiment replays."""
    if isinstance(part, FilePower):
        return [f"{Path(part.file).name}: {note}" for note in part.samples().notes]
    if isinstance(part, BaseModel):
        part = [value for _, value in part]
    if isinstance(part, list | tuple):
        return [note for each in part for note in notes_on_traces(each)]
    return []
