"""How a worker, a supervisor or an operator reaches the server."""

from dataclasses import dataclass, field

import grpc

from rennala_proto.address import Address
from rennala_proto.options import client_options

TOKEN_KEY = "rennala-token"


@dataclass(frozen=True)
class Dialer:
    address: Address
    token: str | None = field(default=None, repr=False)  # of the `rennala run` that started us

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        return ((TOKEN_KEY, self.token),) if self.token else ()

    def channel(self) -> grpc.aio.Channel:
        return grpc.aio.insecure_channel(self._target, client_options())

    def blocking_channel(self) -> grpc.Channel:
        return grpc.insecure_channel(self._target, client_options())

    @property
    def _target(self) -> str:
        return f"dns:///{self.address}"  # or a host called "unix" would be read as a scheme
