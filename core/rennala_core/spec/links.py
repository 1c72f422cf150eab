"""The tables that describe emulated links: a worker's `link`, and the `server_link`.

A worker's link has a delay, a jitter and a bandwidth in each direction. The server's link has only
a bandwidth, which all the workers divide. A delay or a bandwidth is a number, or else varies over
time and is written as any table that could describe a power.
"""

import re
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BeforeValidator, Field, SerializeAsAny, TypeAdapter, ValidationInfo

from rennala_core.power.schedule import Power
from rennala_core.spec.base import Seconds, Table
from rennala_core.spec.power_table import PowerTable
from rennala_core.spec.powers import read_power_table
from rennala_core.spec.trace_powers import Packets

Way: TypeAlias = Literal["up", "down"]  # up is towards the server
WAYS: tuple[Way, Way] = ("up", "down")

_WITH_UNIT = re.compile(
    r"(?P<number>(\d+([.,]\d*)?|\.\d+)(e[+-]?\d+)?)\s*(?P<prefix>[kmgt]?)(?P<binary>i?)"
    r"(?P<unit>bits?|bytes?|b)(ps|\s*/\s*s(ec(ond)?)?)?",
    re.IGNORECASE,
)
_BYTES: TypeAdapter[float] = TypeAdapter(Annotated[float, Field(ge=0, allow_inf_nan=False)])
_SECONDS: TypeAdapter[float] = TypeAdapter(Annotated[Seconds, Field(allow_inf_nan=False)])


def bytes_a_second(text: str) -> float:
    """Parses a bandwidth such as "100 Mbit/s", "100Mbps" or "12.5 MB/s".

    A lone B is a byte, and a lone b is a bit. A comma is a decimal point, so "1,000" is refused as
    ambiguous.
    """
    found = _WITH_UNIT.fullmatch(text.strip())
    if not found or re.search(r",\d{3}$", found["number"]):
        raise ValueError(f'should be bytes a second, or as in "100 Mbit/s"; not {text!r:.80}')
    exponent = ("", "k", "m", "g", "t").index(found["prefix"].lower())
    is_bytes = found["unit"] == "B" or found["unit"].lower().startswith("byte")
    scale: int = (1024 if found["binary"] else 1000) ** exponent
    return float(found["number"].replace(",", ".")) * scale / (1 if is_bytes else 8)


def _read_bandwidth(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, dict) and value.get("kind") == "packets":
        return Packets.model_validate(value, context=info.context)
    if isinstance(value, dict | Table):
        return read_power_table(value, info)
    number = bytes_a_second(value) if isinstance(value, str) else value
    return _BYTES.validate_python(number, strict=True)


def _read_delay(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, dict | Table):
        return read_power_table(value, info)
    return _SECONDS.validate_python(value, strict=True)


Varying: TypeAlias = float | PowerTable
Bandwidth = Annotated[SerializeAsAny[Varying], BeforeValidator(_read_bandwidth)]
Delay = Annotated[SerializeAsAny[Varying], BeforeValidator(_read_delay)]


class Port(Table):
    """A table that has a bandwidth. It is the base class of links and of faults."""

    bandwidth: Bandwidth | None = None  # bytes a second; None is no limit

    def tables(self) -> dict[str, PowerTable]:
        """Returns the keys whose values vary over time, with their tables."""
        return {key: value for key, value in self if isinstance(value, PowerTable)}

    def as_plain_data(self, seed: int, worker: int) -> Self:
        """Returns this worker's equivalent table, which names no file or code and may be sent."""
        ways = {key: value for key, value in self if isinstance(value, Port)}
        plain: dict[str, Table] = {k: v.as_plain_data(seed, worker) for k, v in ways.items()}
        plain |= {key: table.as_plain_data(seed, worker) for key, table in self.tables().items()}
        return self.model_copy(update=plain)


class ServerLink(Port):
    """The server's own bandwidth. `up` and `down` override it for one direction."""

    up: Port | None = None
    down: Port | None = None


class OneWay(Port):
    """The keys that override a link's own in one direction."""

    delay: Delay | None = None
    jitter: Seconds | None = None


class Link(Port):
    """A worker's link. Its keys apply to each direction, unless `up` or `down` overrides them.

    A message arrives `delay` ± `jitter` seconds after its bytes have been sent. The jitter is
    uniform.
    """

    delay: Delay = 0.0
    jitter: Seconds = 0.0
    up: OneWay | None = None
    down: OneWay | None = None


def keys_of(link: Link | ServerLink, way: Way) -> dict[str, Any]:
    """Returns the link's keys that have a value in this direction, after any overrides."""
    overrides = getattr(link, way) or ()
    pairs = (*link, *overrides)  # a table iterates as pairs of a key and its value
    return {key: value for key, value in pairs if value is not None and key not in WAYS}


def curve_of(value: Varying, key: str, seed: int, worker: int) -> Power:
    """Returns the value of a link's `key`, "bandwidth" or "delay", as a function of time."""
    if not isinstance(value, PowerTable):
        return Power.fixed(value)
    # Offset the seed, so that a random bandwidth, delay and power are independent of each other.
    stream = (2 if key == "delay" else 1) << 32
    (curve,), scale = value.curves(seed + stream, range(worker, worker + 1))
    return Power(curve, scale) if scale else Power.fixed(0.0)
