"""The commands that talk to a running server, and the one that makes their keys."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from rennala.cli.options import Json, Key, Server, Worker, dialer_from
from rennala_core.errors import InputError, RunError

_TIMEOUT = 20.0  # seconds; longer than the server waits for a worker's answer


def status(address: Server, json_: Json = False, key: Key = None) -> None:
    """Show the round, the time and each worker."""
    from rennala.view import headline, worker_rows
    from rennala_core.folder.files import to_json

    with _operator(address, key) as (stub, pb):
        reply = stub.Status(pb.StatusRequest(), timeout=_TIMEOUT)
    if not json_:
        print(headline(reply))
        if reply.waiting_for:
            print("waiting for worker", ", ".join(map(str, reply.waiting_for)))
        print(*("".join(f"{cell:>10}" for cell in row) for row in worker_rows(reply)), sep="\n")
        return
    fields = {
        name: getattr(reply, name) for name in ("status", "started", "round", "rounds", "time")
    }
    fields["waiting_for"] = list(reply.waiting_for)
    fields["train_loss"] = reply.train_loss if reply.HasField("train_loss") else None
    fields["metrics"] = dict(reply.metrics)
    fields["workers"] = [
        {
            "id": worker.id,
            "connected": worker.connected,
            "power": worker.power if worker.HasField("power") else None,
            "gradients": worker.gradients,
            "dropped": worker.dropped,
            "computed": worker.computed,
            "used": worker.gradients,
            "bytes_sent": worker.bytes_sent,
            "bytes_received": worker.bytes_received,
        }
        for worker in reply.workers
    ]
    print(to_json(fields))


def cancel(address: Server, worker: Worker, key: Key = None) -> None:
    """Stop a worker's current computation, and print its acknowledgement."""
    with _operator(address, key) as (stub, pb):
        reply = stub.Cancel(pb.CancelRequest(worker=worker), timeout=_TIMEOUT)
    if not reply.round:
        print(f"worker {worker} acknowledged the cancel: it had no work")
        return
    print(
        f"worker {worker} acknowledged the cancel in round {reply.round}: it dropped "
        f"{int(reply.unfinished)} gradient in progress and {reply.finished} finished"
    )


def power(
    address: Server,
    worker: Worker,
    power: Annotated[str, Argument(metavar="POWER", help="A number, or an inline TOML table.")],
    key: Key = None,
) -> None:
    """Stream a new power to a worker."""
    from rennala_core.spec.loading import parse_value, read_power
    from rennala_core.spec.trace_powers import FilePower

    table = read_power(parse_value(power), "the command line")
    if isinstance(table, FilePower):  # the file is here, and the server reads none for us
        power = "{" + ",".join(f"{k}={json.dumps(v)}" for k, v in table.as_steps().items()) + "}"
    with _operator(address, key) as (stub, pb):
        reply = stub.SetPower(pb.SetPowerRequest(worker=worker, power=power), timeout=_TIMEOUT)
    print(f"worker {worker} has its new power from {reply.time:.3f} s")


def stop(address: Server, key: Key = None) -> None:
    """End the run, saved."""
    with _operator(address, key) as (stub, pb):
        reply = stub.Stop(pb.StopRequest(), timeout=3600)  # it answers once the run is saved
    print(f"{reply.status} after {reply.round:,} rounds")


def credentials(folder: Annotated[Path, Argument(metavar="DIR", help="Where to write.")]) -> None:
    """Write server.key, worker.key and operator.key, for --credentials."""
    from rennala.keys import make_keys, write_keys

    print(*write_keys(folder, make_keys()), sep="\n")


@contextmanager
def _operator(address: str, key: Path | None) -> Iterator[tuple[Any, Any]]:
    import grpc

    from rennala_proto import rennala_pb2
    from rennala_proto.dialing import last_clause
    from rennala_proto.rennala_pb2_grpc import OperatorStub

    codes, dialer = grpc.StatusCode, dialer_from(address, key)
    try:
        with dialer.blocking_channel() as channel:
            yield OperatorStub(channel), rennala_pb2
    except grpc.RpcError as error:
        if error.code() in (codes.UNAVAILABLE, codes.DEADLINE_EXCEEDED):
            dialer.check_keys()
            raise RunError(
                f"no server answers at {address} ({last_clause(error.details() or '')})"
            ) from None
        ours = (
            codes.INVALID_ARGUMENT,
            codes.OUT_OF_RANGE,
            codes.UNAUTHENTICATED,
            codes.PERMISSION_DENIED,
        )
        raise (InputError if error.code() in ours else RunError)(error.details()) from None
