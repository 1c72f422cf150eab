"""The powers that replay a file: `trace`, `pool`, and for a bandwidth `packets`."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from rennala_core import limits
from rennala_core.arrays import Array
from rennala_core.data.traces import Layout, Samples, Where, read_pool, read_series
from rennala_core.errors import InputError
from rennala_core.power.piece import Piece
from rennala_core.power.schedule import Curve
from rennala_core.spec.base import Arguments, Duration, FilePath, Rate, one_of
from rennala_core.spec.power_table import Points, PowerTable

Signed = Annotated[float, Field(ge=-limits.POWER, le=limits.POWER)]
_PACKET_BYTES = 1500


class FilePower(PowerTable):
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

    def as_plain_data(self, worker: int) -> PowerTable:
        return self._steps

    @cached_property
    def _steps(self) -> Points:
        (curve,), scale = self.curves(0, range(1))
        pieces = curve.one_period()
        times, values = [p.start for p in pieces], [p.level for p in pieces]
        return Points(times=times, values=[value * scale for value in values], period=curve.period)

    @property
    def _source(self) -> tuple[Path, Layout, Where]:
        layout = Layout(
            self.column, self.time_column, self.interval, self.time_format, self.decimal
        )
        return Path(self.file), layout, self.where

    def _held(self, samples: Samples, rates: Array) -> Curve:
        """Each rate holds until the next sample. On repeat the last holds for the usual gap."""
        times, period = samples.times / self.speedup, None
        if self.repeat and len(times) > 1:
            period = float(times[-1] + np.median(np.diff(times)))
            if period < limits.SHORTEST_INTERVAL:
                raise InputError(f"{self.file}: would repeat every {period:g} s; lower speedup")
        if rates.max() > limits.POWER:
            raise InputError(f"{self.file}: gives a power above {limits.POWER:g}; lower scale")
        changes = np.flatnonzero(np.diff(rates, prepend=-1))
        pieces = map(Piece, times[changes].tolist(), rates[changes].tolist())
        return Curve(pieces, float(rates.max()), period).read_all()


class Trace(FilePower):
    """offset + scale·value, or 0 where that is negative."""

    kind: Literal["trace"] = "trace"
    scale: Signed = 1.0
    offset: Signed = 0.0
    rate: bool = False  # the values are a cumulative counter

    def curves(self, seed: int, workers: range) -> tuple[list[Curve], float]:
        samples = read_series(*self._source)
        samples = self._per_second(samples) if self.rate else samples
        rates = self.offset + self.scale * samples.values
        if rates.max() < 0:
            raise InputError(f"{self.file}: offset + scale·value is always negative; raise offset")
        return [self._held(samples, np.maximum(rates, 0))] * len(workers), 1.0

    def _per_second(self, counter: Samples) -> Samples:
        if len(counter.times) < 2:
            raise InputError(f"{self.file}: has one sample, and a rate needs two")
        rises = np.diff(counter.values)
        rises = np.where(rises < 0, counter.values[1:], rises)  # it has restarted from 0
        return Samples(counter.times[:-1], rises / np.diff(counter.times))


class Pool(FilePower):
    """The group's worker j, from 0, has `value` while more than j machines are alive."""

    kind: Literal["pool"] = "pool"
    value: Rate = 100.0

    def curves(self, seed: int, workers: range) -> tuple[list[Curve], float]:
        samples = read_pool(*self._source)
        distinct = min(len(workers), 1 + max(0, int(np.ceil(samples.values.max()))))
        curves = [self._held(samples, self.value * (samples.values > j)) for j in range(distinct)]
        return curves + curves[-1:] * (len(workers) - distinct), self.scale


class Packets(FilePower):
    """mahimahi's format: each line is a millisecond at which a packet may cross. It repeats."""

    kind: Literal["packets"] = "packets"
    repeat: bool = True

    def curves(self, seed: int, workers: range) -> tuple[list[Curve], float]:
        return [self._all_packets] * len(workers), self.scale

    @cached_property
    def _all_packets(self) -> Curve:
        ticks = np.floor(read_series(*self._source).values)
        if ticks.min() < 0 or (np.diff(ticks) < 0).any() or not 0 < ticks[-1] <= limits.PIECES:
            raise InputError(
                f"{self.file}: should have a millisecond on each line, in order, ending between "
                f"1 and {limits.PIECES:,}"
            )
        period = int(ticks[-1])
        counts = np.bincount(ticks.astype(int) % period, minlength=period)
        samples = Samples(np.arange(period) / 1000, counts)
        return self._held(samples, counts * _PACKET_BYTES * 1000.0)
