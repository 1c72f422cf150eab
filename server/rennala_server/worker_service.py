"""The gRPC service that workers and their supervisors talk to."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from functools import partial
from importlib.metadata import version
from typing import Any, TypeAlias

import grpc
from safetensors.numpy import save

from rennala_core.arrays import Array
from rennala_core.folder.records import Event
from rennala_core.problems.task import Task
from rennala_core.spec.experiment import fault_plans_of
from rennala_proto import framing
from rennala_proto import rennala_pb2 as pb
from rennala_proto.options import CHUNK_BYTES, PROTOCOL
from rennala_server.places import Refusal
from rennala_server.session import Session
from rennala_server.training import Training

log = logging.getLogger("rennala")

Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"
EOF = grpc.aio.EOF

_SHORTEST_PATIENCE = 30.0  # seconds that a worker keeps dialling, however short `stall_timeout` is


class WorkerService:
    def __init__(
        self,
        training: Training,
        task: Task,
        on_attach: Callable[[], None],
        on_cancelled: Callable[[int, pb.Cancelled], None],
    ) -> None:
        self._training = training
        self._task = task
        self._plans = fault_plans_of(training.experiment)
        self._on_attach = on_attach
        self._on_cancelled = on_cancelled
        self._common_share: asyncio.Future[bytes] | None = None
        self.farewell: asyncio.Future[pb.Finish] = asyncio.Future()  # known once the run is saved

    async def control(self, _: object, context: Context) -> None:
        first = await context.read()
        if first is EOF or not first.HasField("hello"):
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, "a control stream starts with Hello")
        _check_version(first.hello)
        training = self._training
        say_wait = partial(context.write, pb.ToWorker(wait=pb.Wait()))
        session = await training.places.claim(first.hello, say_wait, training.ended)
        if session is None:
            return await context.write(pb.ToWorker(finish=await asyncio.shield(self.farewell)))
        self._welcome(session)
        await self._until_closed(
            session, self._read_messages(session, context), session.write_messages(context.write)
        )
        return None

    async def fetch(self, request: pb.FetchRequest, context: Context) -> None:
        session = self._session_named(request.session)
        share = await asyncio.shield(self._share_for(session))
        for start in range(0, len(share), CHUNK_BYTES):
            await context.write(pb.Share(data=share[start : start + CHUNK_BYTES]))

    async def tensors(self, _: object, context: Context) -> None:
        try:
            first = await context.read()
            header = None if first is EOF else framing.decode(first)[0]
        except framing.ProtocolError as error:
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, str(error)) from None
        session = self._session_named(header.attach.session if header else "")
        if session.attached or session.role == pb.Hello.SUPERVISOR:
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, "this session cannot attach")
        await self._until_closed(
            session, self._read_gradients(session, context), session.write_points(context.write)
        )

    def _share_for(self, session: Session) -> asyncio.Future[bytes]:
        task = self._task
        unwanted = session.private and task.encoding  # it has rows of its own
        common = not (unwanted or task.is_sharded)
        if common and self._common_share:
            return self._common_share
        loop = asyncio.get_running_loop()
        share = loop.run_in_executor(
            None, lambda: save({} if unwanted else task.share(session.worker))
        )
        if common:
            self._common_share = share  # one copy, however many workers join at once
        return share

    def _welcome(self, session: Session) -> None:
        training, plan = self._training, self._plans.get(session.worker)
        welcome = pb.Welcome(
            run=training.run_id,
            place=session.worker,
            session=session.key,
            recipe=self._task.recipe.to_json(),
            time=training.clock.now(),
            narrow=training.experiment.method.narrows,
            patience=max(training.experiment.stall_timeout, _SHORTEST_PATIENCE),
        )
        if plan and session.role != pb.Hello.SUPERVISED:
            welcome.plan = plan.model_dump_json()
            if session.role == pb.Hello.WORKER:
                training.places.reserve(session.worker)
        session.send(pb.ToWorker(welcome=welcome))
        if not welcome.plan:
            training.schedules.open(session)

    async def _until_closed(self, session: Session, *loops: Coroutine[Any, Any, None]) -> None:
        """When one of a session's streams ends, in any way, the whole session does."""
        tasks = [asyncio.create_task(each) for each in (*loops, session.closed.wait())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                if not task.cancelled():
                    task.result()
        except framing.ProtocolError as error:
            log.warning("worker %d is disconnected: %s", session.worker, error)
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, str(error)) from None
        except (grpc.aio.BaseError, grpc.RpcError, asyncio.InvalidStateError):
            pass  # a write to a peer that has gone
        finally:
            for task in tasks:
                task.cancel()
            self._training.places.release(session)

    async def _read_messages(self, session: Session, context: Context) -> None:
        while (message := await context.read()) is not EOF and not session.closed.is_set():
            session.last_heard = time.monotonic()
            self._handle(session, message)

    def _handle(self, session: Session, message: pb.FromWorker) -> None:
        training, worker = self._training, session.worker
        match message.WhichOneof("kind"):
            case "announce" if training.is_live(session):
                job, end = message.announce.job, message.announce.end
                training.execute(training.coordinator.finished(worker, job, end))
            case "received":
                session.received(message.received.job)
            case "probe":
                sent, epoch = message.probe.sent, training.clock.epoch
                session.send(
                    pb.ToWorker(echo=pb.Echo(sent=sent, now=time.monotonic(), epoch=epoch))
                )
                training.note_effort(session, message.probe.effort)
            case "cancelled":
                self._on_cancelled(worker, message.cancelled)
            case "applied":
                training.schedules.applied(worker, message.applied.change, message.applied.time)
            case "fault" if session.role == pb.Hello.SUPERVISOR:
                fault, name = message.fault, "fault" if message.fault.begins else "heal"
                log.info(
                    "worker %d: %s %s", worker, fault.kind, "begins" if fault.begins else "ends"
                )
                training.recorder.event(Event(fault.time, name, worker, kind=fault.kind))

    async def _read_gradients(self, session: Session, context: Context) -> None:
        incoming = session.incoming = framing.Incoming(partial(self._training.wants, session))
        if session.closed.is_set():
            return
        session.attached = True
        self._training.attached(session)
        self._on_attach()
        while (frame := await context.read()) is not EOF:
            session.last_heard = time.monotonic()
            if whole := incoming.feed(frame):
                self._take(session, *whole)
                del whole  # or it would stay in memory until the next frame

    def _take(self, session: Session, header: pb.Header, rows: Array) -> None:
        if header.HasField("failure"):
            self._training.failed(session, header.failure.job, 1, header.failure.error)
        else:
            self._training.delivered(session, header.gradients, rows)

    def _session_named(self, key: str) -> Session:
        if key not in self._training.places.by_key:
            raise Refusal(grpc.StatusCode.ABORTED, "this session has ended; join again")
        return self._training.places.by_key[key]


def _check_version(hello: pb.Hello) -> None:
    if hello.protocol != PROTOCOL:
        older = "worker" if hello.protocol < PROTOCOL else "server"
        raise Refusal(
            grpc.StatusCode.FAILED_PRECONDITION,
            f"the worker is rennala {hello.version[:40]} (protocol {hello.protocol}) and the "
            f"server is {version('rennala')} (protocol {PROTOCOL}); upgrade the {older}",
        )
