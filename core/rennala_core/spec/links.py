"""`link` and `server_link`: a delay and a bandwidth each way, which may follow any power table."""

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
    """As in "100 Mbit/s", "100Mbps" or "12.5 MB/s". A lone B is a byte, and a lone b a bit."""
    found = _WITH_UNIT.fullmatch(text.strip())
    if not found or re.search(r",\d{3}$", found["number"]):
        raise ValueError(f'should be bytes a second, or as in "100 Mbit/s"; not {text!r:.80}')
    power = " kmgt".index(found["prefix"].lower() or " ")
    is_bytes = found["unit"] == "B" or found["unit"].lower().startswith("byte")
    scale: int = (1024 if found["binary"] else 1000) ** power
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
    bandwidth: Bandwidth | None = None

    def tables(self) -> dict[str, PowerTable]:
        return {key: value for key, value in self if isinstance(value, PowerTable)}

    def as_plain_data(self, worker: int) -> Self:
        """The same, naming no file and no code, as a server may send it."""
        ways = {key: value for key, value in self if isinstance(value, Port)}
        plain: dict[str, Table] = {k: v.as_plain_data(worker) for k, v in ways.items()}
        plain |= {key: table.as_plain_data(worker) for key, table in self.tables().items()}
        return self.model_copy(update=plain)


class ServerLink(Port):
    up: Port | None = None
    down: Port | None = None


class OneWay(Port):
    """The keys that differ from the link's."""

    delay: Delay | None = None
    jitter: Seconds | None = None


class Link(Port):
    """Each way. A message takes `delay` ± `jitter`, uniformly, after its bytes have been sent."""

    delay: Delay = 0.0
    jitter: Seconds = 0.0
    up: OneWay | None = None
    down: OneWay | None = None


def keys_of(link: Link | ServerLink, way: Way) -> dict[str, Any]:
    """Those that have a value in that direction."""
    pairs = (*link, *(getattr(link, way) or ()))
    return {key: value for key, value in pairs if value is not None and key not in WAYS}


def curve_of(value: Varying, key: str, seed: int, worker: int) -> Power:
    """A random one is independent of the worker's power, and of the link's other key."""
    if not isinstance(value, PowerTable):
        return Power.fixed(value)
    stream = (1 + (key == "delay")) << 32
    (curve,), scale = value.curves(seed + stream, range(worker, worker + 1))
    return Power(curve, scale) if scale else Power.fixed(0.0)
