"""The gRPC service that workers and their supervisors call.

A worker opens `Control` and is given a rank. It gets its data with `Fetch`, has its fingerprint
checked with `Compare`, and then opens `Tensors`, on which points go down and gradients come up. A
supervisor, which emulates one rank's link and faults, opens only `Control`.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple, Protocol, TypeAlias

import grpc
import numpy as np
from google.protobuf.message import DecodeError

from rennala_core import limits
from rennala_core.arrays import Array
from rennala_core.errors import WrongResult
from rennala_core.network.flow import FAST, Ack
from rennala_core.problems.base import Remark
from rennala_proto import framing
from rennala_proto import rennala_pb2 as pb
from rennala_proto.options import CHUNK_BYTES, PROTOCOL
from rennala_server.members import Members
from rennala_server.members.fingerprints import Fingerprints
from rennala_server.members.ranks import SILENCE, Refusal
from rennala_server.members.session import Session
from rennala_server.members.welcome import ProblemTensors, Welcomer
from rennala_server.run.base import BaseRun

log = logging.getLogger("rennala")

Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"
EOF = grpc.aio.EOF
_LONGEST_FINGERPRINT = 256  # numbers
# What a write to a peer that has gone may raise.
_PEER_GONE = grpc.aio.BaseError, grpc.RpcError, asyncio.InvalidStateError


class Deliveries(Protocol):
    """Takes what workers send about their jobs. `DeliveryReceiver` explains each method."""

    def announced(self, session: Session, announce: pb.Announce) -> None: ...

    def point_arrived(self, session: Session, round: int) -> None: ...

    def wants(self, session: Session, header: pb.Header) -> bool: ...

    def passed(self, session: Session, header: pb.Header, skipped: bool) -> None: ...

    async def take(self, session: Session, header: pb.Header, rows: Array) -> None: ...


class ProblemChecks(NamedTuple):
    """Serves `Fetch` and `Compare`. A script's own loop audits its workers instead."""

    tensors: ProblemTensors
    fingerprints: Fingerprints


class WorkerService:
    """Reads and writes each session's streams, and hands every message to the part it concerns."""

    def __init__(
        self,
        run: BaseRun,
        members: Members,
        *,
        welcomer: Welcomer,
        deliveries: Deliveries,
        problem: ProblemChecks | None,
        on_join: Callable[[Session, float], None],
        on_cancelled: Callable[[int, pb.Cancelled], None],
    ) -> None:
        self._run = run
        self._ranks = members.ranks
        self._schedules = members.schedules
        self._accounts = members.accounts
        self._faults = members.faults
        self._welcomer = welcomer
        self._deliveries = deliveries
        self._problem = problem
        self._on_join = on_join
        self._on_cancelled = on_cancelled
        self._farewell: asyncio.Future[pb.Finish] = asyncio.Future()  # known once the run is saved

    def say_farewell(self, farewell: pb.Finish) -> None:
        """Tells every session that the run is over, and every worker that waits for a rank."""
        self._farewell.set_result(farewell)
        for session in self._ranks:
            session.send(pb.ToWorker(finish=farewell))

    async def control(self, _: object, context: Context) -> None:
        """Serves a control stream: gives the caller a rank, and then exchanges small messages."""
        first = await context.read()
        if first is EOF or not first.HasField("hello"):
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, "a control stream starts with Hello")
        _check_version(first.hello)
        if first.hello.run not in ("", self._run.summary.id):
            raise Refusal(
                grpc.StatusCode.FAILED_PRECONDITION,
                "it belongs to another run, which was at this address before. To join the run "
                "that is here now, start a new worker",
            )
        say_wait = partial(context.write, pb.ToWorker(wait=pb.Wait()))
        session = await self._ranks.claim(first.hello, say_wait, self._run.outcome.ended)
        if session is None:
            return await context.write(pb.ToWorker(finish=await asyncio.shield(self._farewell)))
        self._welcome(session)
        await self._until_closed(
            session, self._read_messages(session, context), session.write_messages(context.write)
        )
        return None

    async def fetch(self, request: pb.FetchRequest, context: Context) -> None:
        """Sends a worker the tensors that it needs for its problem, such as its shard of rows."""
        session = self._session_named(request.session)
        packing = self._run.outcome.watch(self._problem_checks().tensors.pack(session, request))
        packed = await asyncio.shield(packing)
        for start in range(0, len(packed), CHUNK_BYTES):
            await context.write(pb.Chunk(data=packed[start : start + CHUNK_BYTES]))

    async def compare(self, request: pb.Fingerprint, _: object) -> pb.Compared:
        """Checks a joining worker's fingerprint, and refuses a worker that computes wrongly."""
        session = self._session_named(request.session)
        # The sketch is a flat list of pairs: a number, and then its scale.
        if len(request.sketch) % 2 or len(request.sketch) > _LONGEST_FINGERPRINT:
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, "the fingerprint is malformed")
        try:
            # Shielded, since other workers wait for the same reference.
            admitting = self._problem_checks().fingerprints.admit(
                session, np.reshape(request.sketch, (-1, 2))
            )
            await asyncio.shield(self._run.outcome.watch(asyncio.create_task(admitting), Refusal))
        except Refusal as refusal:
            log.warning("worker %d is refused: %s", session.worker, refusal)
            raise
        return pb.Compared()

    async def tensors(self, _: object, context: Context) -> None:
        """Serves a tensor stream, whose first message names the session that it belongs to."""
        try:
            first = await context.read()
            header = None if first is EOF else framing.decode(first)[0]
        except framing.ProtocolError as error:
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, str(error)) from None
        attach = header.attach if header else pb.Attach()
        session = self._session_named(attach.session)
        if session.incoming or session.role == pb.Hello.SUPERVISOR:
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, "this session cannot attach")
        # `FAST` is a rate above any real link's. The same bound rejects absurd times and NaN.
        if not all(0 <= n <= 2 * FAST for n in (attach.round_trip, attach.startup, attach.rate)):
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, "a time or a rate is out of range")
        incoming = framing.Incoming(
            partial(self._deliveries.wants, session), partial(self._deliveries.passed, session)
        )
        shares = self._welcomer.may_share(session, context.peer(), attach)
        session.open_tensor_stream(
            attach,
            incoming,
            shares=shares,
            finishes_old_points=self._run.experiment.exchange.old_points_count,
        )
        count = partial(self._accounts.count_received, session.worker)
        await self._until_closed(
            session,
            self._read_gradients(session, context, attach),
            session.points.write_points(context.write, count),
        )

    def _welcome(self, session: Session) -> None:
        """Sends the Welcome.

        A plain worker whose rank has an emulation will come back as a supervisor, so its rank is
        reserved meanwhile.
        """
        is_supervised = session.role == pb.Hello.SUPERVISED
        is_emulated = not is_supervised and self._faults.has_emulation(session.worker)
        emulation = self._faults.emulation_for(session.worker) if is_emulated else ""
        welcome = self._welcomer.welcome(session, self._run.clock.now(), emulation)
        session.send(pb.ToWorker(welcome=welcome))
        if not welcome.emulation:
            self._schedules.open(session)
        elif session.role == pb.Hello.WORKER:
            self._ranks.reserve(session.worker)

    async def _until_closed(self, session: Session, *loops: Coroutine[Any, Any, None]) -> None:
        """Runs a stream's reading and writing loops. When either ends, the whole session ends."""
        tasks = [asyncio.create_task(each) for each in (*loops, session.closed.wait())]
        for task in tasks:  # only the first error is raised below, and another may be the server's
            self._run.outcome.watch(task, framing.ProtocolError, DecodeError, Refusal, *_PEER_GONE)
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                if not task.cancelled():
                    task.result()
        except framing.ProtocolError as error:
            log.warning("worker %d is disconnected: %s", session.worker, error)
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, str(error)) from None
        except _PEER_GONE:
            pass
        finally:
            for task in tasks:
                task.cancel()
            self._ranks.remove(session)

    async def _read_messages(self, session: Session, context: Context) -> None:
        while (message := await context.read()) is not EOF and not session.closed.is_set():
            silence = session.heard()
            if session.attached and silence > SILENCE * session.pace:
                self._accounts.note_interruption(session.worker)
            self._handle(session, message)

    def _handle(self, session: Session, message: pb.FromWorker) -> None:
        worker = session.worker
        match message.WhichOneof("kind"):
            case "announce":
                self._deliveries.announced(session, message.announce)
            case "received":
                session.points.confirmed(message.received.job, message.received.round)
                self._deliveries.point_arrived(session, message.received.round)
            case "ack":
                session.points.acknowledged(_ack_in(message.ack))
            case "probe":
                self._answer(session, message.probe)
            case "cancelled":
                self._on_cancelled(worker, message.cancelled)
            case "remark":
                self._hear(session, message.remark)
            case "applied" if session.role == pb.Hello.SUPERVISOR:
                self._faults.applied(worker, message.applied)
            case "applied":
                self._schedules.applied(worker, message.applied.change, message.applied.time)
            case "fault" if session.role == pb.Hello.SUPERVISOR:
                self._faults.reported(worker, message.fault)
                if message.fault.kind not in ("delay", ""):
                    self._accounts.note_interruption(worker)

    def _hear(self, session: Session, remark: pb.Remark) -> None:
        """Records a remark that a worker's problem has made. A fatal remark fails the run."""
        try:
            self._run.notes.hear(Remark(remark.text, remark.echo, remark.fatal), session.worker)
        except WrongResult as error:
            # A remark's `echo` is set when it is about two workers that have identical streams.
            if remark.echo and session.worker >= self._run.experiment.listed:
                session.dismiss(str(error))  # a spare worker repeats a listed one, and can go
            else:
                self._run.outcome.fail(error)

    def _answer(self, session: Session, probe: pb.Probe) -> None:
        """Echoes a clock probe, and takes in the reports that came with it."""
        now = time.monotonic()
        session.echo(probe, now, self._run.clock.epoch, self._ranks.pace)
        self._accounts.note_effort(session, probe.effort)
        if session.role == pb.Hello.SUPERVISOR:
            self._faults.supervisor_probed(session.worker, probe)
        elif 0 <= probe.round_trip < limits.SECONDS and session.probed(probe, now):
            log.warning("worker %d's tensor connection is dead; closing both", session.worker)
            session.close()

    async def _read_gradients(self, session: Session, context: Context, attach: pb.Attach) -> None:
        """Joins the worker to the run, and then reads its uploads.

        A remote worker whose link has an unknown rate joins only after its bandwidth probe.
        """
        began = time.monotonic()
        is_rate_known = attach.rate or session.points.window.colocated
        while not (is_rate_known or session.is_link_measured):
            if not await self._read_frame(session, context):
                return
        if session.closed.is_set():
            return
        session.join()
        # A supervised worker reports its seconds to start. The bandwidth probe adds to them.
        startup = attach.startup + time.monotonic() - began if attach.startup else 0.0
        self._on_join(session, startup)
        while await self._read_frame(session, context):
            pass

    async def _read_frame(self, session: Session, context: Context) -> bool:
        """Reads one frame, and passes on the tensor it completes. Returns False at the end."""
        if (frame := await context.read()) is EOF or not (incoming := session.incoming):
            return False
        whole = session.frame_arrived(frame)
        if not incoming.header.HasField("bandwidth_probe"):
            self._accounts.count_sent(session.worker, incoming.last_bytes)
        if whole:
            await self._deliveries.take(session, *whole)
        elif incoming.bytes_so_far:
            session.tensor_moved(self._run.clock.now())
        return True

    def _problem_checks(self) -> ProblemChecks:
        if self._problem is None:
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, "a script's run has no such call")
        return self._problem

    def _session_named(self, key: str) -> Session:
        if key not in self._ranks.by_key:
            raise Refusal(grpc.StatusCode.ABORTED, "this session has ended; join again")
        return self._ranks.by_key[key]


def _ack_in(ack: pb.Ack) -> Ack:
    if not all(rate == 0 or 1e-9 < rate <= 2 * FAST for rate in (ack.peak, ack.rate)):
        raise framing.ProtocolError("an ack's rates are out of range")
    return Ack(ack.received, ack.peak, ack.rate)


def _check_version(hello: pb.Hello) -> None:
    if hello.protocol != PROTOCOL:
        older = "worker" if hello.protocol < PROTOCOL else "server"
        raise Refusal(
            grpc.StatusCode.FAILED_PRECONDITION,
            f"the worker is rennala {hello.version[:40]} (protocol {hello.protocol}) and the "
            f"server is {version('rennala')} (protocol {PROTOCOL}); upgrade the {older}",
        )
