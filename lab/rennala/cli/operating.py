"""The commands that talk to a running server, and the one that makes their keys."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rennala.cli.options import Json, Key, Listen, Server, Worker, dialer_from
from rennala.console import say
from rennala_core.errors import InputError
from rennala_proto.address import Address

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
        rows = worker_rows(reply)
        widths = [2 + max(map(len, column)) for column in zip(*rows, strict=True)]
        print(*("".join(map(str.rjust, row, widths)) for row in rows), sep="\n")
        return
    fields = {
        name: getattr(reply, name) for name in ("status", "started", "round", "rounds", "time")
    }
    fields["waiting_for"] = list(reply.waiting_for)
    fields["train_loss"] = reply.train_loss if reply.HasField("train_loss") else None
    fields["seconds_left"] = reply.left if reply.HasField("left") else None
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
            "silent": worker.silent if worker.HasField("silent") else None,
            "round_trip": worker.round_trip if worker.HasField("round_trip") else None,
            "faults": list(worker.faults),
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
    from rennala_core.spec.loading import parse_value, read_power, to_document
    from rennala_core.spec.trace_powers import FilePower

    table = read_power(parse_value(power), "the command line")
    if isinstance(table, FilePower):  # the server opens no file for a client, so send the steps
        steps = to_document(table.as_plain_data(seed=0, worker=worker)).items()
        power = "{" + ",".join(f"{key}={json.dumps(value)}" for key, value in steps) + "}"
    with _operator(address, key) as (stub, pb):
        reply = stub.SetPower(pb.SetPowerRequest(worker=worker, power=power), timeout=_TIMEOUT)
    print(f"worker {worker} has its new power from {reply.time:.3f} s")


def fault(
    address: Server,
    kind: Annotated[
        str, Argument(metavar="KIND", help="kill, freeze, disconnect, partition or delay.")
    ],
    workers: Annotated[str, Option("--worker", metavar="0,1", help="Counting from 0.")],
    duration: Annotated[
        float | None, Option(metavar="SECONDS", help="Default: until healed.")
    ] = None,
    direction: Annotated[str | None, Option(metavar="up|down", help="That way only.")] = None,
    delay: Annotated[float | None, Option(metavar="SECONDS", help="Each way.")] = None,
    jitter: Annotated[float | None, Option(metavar="SECONDS", help="Each way.")] = None,
    bandwidth: Annotated[str | None, Option(metavar="10Mbit/s", help="Or bytes a second.")] = None,
    key: Key = None,
) -> None:
    """Inject a fault into workers now. Each needs a link, for which `link = {}` is enough."""
    from rennala_core.spec.loading import parse_value, read_live_fault

    keys = {"kind": kind, "duration": duration, "direction": direction, "delay": delay}
    keys |= {"jitter": jitter, "bandwidth": bandwidth and parse_value(bandwidth)}
    table = {name: value for name, value in keys.items() if value is not None}
    read_live_fault(table)  # to refuse a bad fault before dialling
    with _operator(address, key) as (stub, pb):
        request = pb.FaultRequest(workers=_numbers_in(workers), fault=json.dumps(table))
        reply = stub.Fault(request, timeout=_TIMEOUT)
    print(
        f"the {kind} of worker {', '.join(map(str, request.workers))} began at {reply.time:.3f} s"
    )


def heal(
    address: Server,
    workers: Annotated[str | None, Option("--worker", metavar="0,1", help="Default: all.")] = None,
    key: Key = None,
) -> None:
    """End the faults in force."""
    with _operator(address, key) as (stub, pb):
        request = pb.HealRequest(workers=None if workers is None else _numbers_in(workers))
        reply = stub.Heal(request, timeout=_TIMEOUT)
    print(f"the faults in force ended at {reply.time:.3f} s")


def stop(address: Server, key: Key = None) -> None:
    """Save the run and end it."""
    with _operator(address, key) as (stub, pb):
        # The server answers once the run is saved.
        reply = stub.Stop(pb.StopRequest(), timeout=3600)
    print(f"{reply.status} after {reply.round:,} rounds")


def dashboard(address: Server, listen: Listen = "127.0.0.1:0", key: Key = None) -> None:
    """Serve a page on loopback that shows and operates a run, and print its URL."""
    import grpc

    from rennala.dashboard.listener import Listener

    listener = Listener.open(Address.parse(listen or ""))
    from rennala.dashboard.web import serve_page

    with _operator(address, key) as (stub, pb):
        try:
            stub.Status(pb.StatusRequest(), timeout=_TIMEOUT)
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.FAILED_PRECONDITION:  # the run has yet to begin
                raise
    print(listener.url, flush=True)
    say("open that URL in a browser; Ctrl-C ends the page, and not the run")
    serve_page(dialer_from(address, key), listener)
    raise KeyboardInterrupt  # serving ends only on a stop signal


def credentials(folder: Annotated[Path, Argument(metavar="DIR", help="Where to write.")]) -> None:
    """Write server.key, worker.key and operator.key, for --credentials."""
    from rennala.keys import make_keys, write_keys

    print(*write_keys(folder, make_keys()), sep="\n")


def _numbers_in(text: str) -> list[int]:
    parts = text.replace(",", " ").split()
    if not parts or not all(part.isdecimal() and len(part) < 10 for part in parts):
        raise InputError(f"--worker should be numbers, such as 0,1; not {text!r}")
    return list(map(int, parts))


@contextmanager
def _operator(address: str, key: Path | None) -> Iterator[tuple[Any, Any]]:
    """Yields a stub for the server's Operator service, and the module of its messages.

    A gRPC error inside the block becomes an `InputError` or a `RunError`.
    """
    import grpc

    from rennala.operator_errors import explain
    from rennala_proto import rennala_pb2
    from rennala_proto.rennala_pb2_grpc import OperatorStub

    dialer = dialer_from(address, key)
    try:
        with dialer.blocking_channel() as channel:
            yield OperatorStub(channel), rennala_pb2
    except grpc.RpcError as error:
        raise explain(error, dialer) from None
