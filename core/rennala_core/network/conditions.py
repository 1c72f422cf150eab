"""A link as it is just now, under the faults in force. They may overlap."""

import math
from typing import NamedTuple

import numpy as np

from rennala_core.network.fault_schedule import Change
from rennala_core.power.schedule import Power
from rennala_core.spec.faults import Fault
from rennala_core.spec.links import WAYS, Link, ServerLink, Way, curve_of, keys_of

_STOPPED = Power.fixed(0.0)
_USUAL_OVER, _BURST = 60.0, 0.001  # seconds


class Path(NamedTuple):
    """One direction."""

    bandwidth: Power | None  # bytes a second; None is no limit
    delay: Power
    extra_delay: float
    jitter: float
    is_cut: bool

    def latency(self, time: float, uniform: float = 0.5) -> float:
        delay = self.delay.rate(time) + self.extra_delay
        return max(0.0, delay + self.jitter * (2 * uniform - 1))

    @property
    def usual_bandwidth(self) -> float | None:
        """Its mean at first. Before round 1 the run's clock stands still, and this holds."""
        return (self.bandwidth.work(_USUAL_OVER) / _USUAL_OVER or None) if self.bandwidth else None


class Conditions:
    def __init__(self, link: Link | ServerLink | None, seed: int = 0, worker: int = 0) -> None:
        self._link, self._seed, self._worker = link or Link(), seed, worker
        self.active: list[Fault] = []
        self.paths = {way: self._path(way) for way in WAYS}

    def apply(self, change: Change) -> None:
        if change.begins:
            self.active.append(change.fault)
        else:
            self.active.remove(change.fault)
        if change.fault.kind in ("delay", "partition"):
            self.paths = {way: self._path(way) for way in WAYS}

    @property
    def kinds(self) -> list[str]:
        return [*dict.fromkeys(fault.kind for fault in self.active)]

    def has(self, *kinds: str) -> bool:
        return any(fault.kind in kinds for fault in self.active)

    def _path(self, way: Way) -> Path:
        faults = [fault for fault in self.active if fault.direction in (None, way)]
        keys = keys_of(self._link, way)
        for fault in faults:
            keys |= fault.named if fault.kind == "delay" else {}
        curves = {
            key: curve_of(keys[key], key, self._seed, self._worker)
            for key in keys.keys() & {"bandwidth", "delay"}
        }
        is_cut = any(fault.kind == "partition" for fault in faults)
        return Path(
            _STOPPED if is_cut else curves.get("bandwidth"),
            curves.get("delay", _STOPPED),
            sum(fault.extra_delay for fault in faults),
            keys.get("jitter", 0.0),
            is_cut,
        )


class Arrivals:
    """When one connection's bytes arrive. They stay in order, and a burst shares its jitter."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._uniform = 0.5
        self._crossed = self._last = -math.inf

    def after(self, path: Path, queued: float, crossed: float, origin: float = 0.0) -> float:
        """For bytes that came to the link and had crossed it at those times."""
        if path.jitter and queued > self._crossed + _BURST:
            self._uniform = self._rng.random()
        latency = path.latency(max(0.0, crossed - origin), self._uniform)
        self._crossed, self._last = crossed, max(self._last, crossed + latency)
        return self._last
