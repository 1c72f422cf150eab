"""A worker across connections: it keeps its place and its problem while it dials again."""

import asyncio
import json
import logging
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import TypeVar

import grpc
from safetensors.numpy import load

from rennala_core.problems.assembly import Own, assemble
from rennala_core.problems.base import Problem
from rennala_proto import rennala_pb2 as pb
from rennala_proto.dialing import Dialer
from rennala_proto.rennala_pb2_grpc import WorkersStub
from rennala_worker.connection import Connection
from rennala_worker.line import Lost, Redialler, through

log = logging.getLogger("rennala")
T = TypeVar("T")


@dataclass(frozen=True)
class Settings:
    dialer: Dialer
    own: Own = field(default_factory=Own)
    place: int | None = None
    identity: str = field(default_factory=lambda: secrets.token_hex(8))
    supervised: bool = False


class NeedsSupervisor(Exception):
    """The place has a link or faults, which a supervisor must apply."""

    def __init__(self, place: int) -> None:
        self.place = place


class Worker:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._redialler = Redialler(settings.dialer)
        self._place = settings.place
        self._problem: tuple[tuple[str, int], Future[Problem]] | None = None

    async def run(self) -> None:
        """Returns when the run has ended."""
        await self._redialler.run(self._connect)

    async def _connect(self) -> None:
        settings, dialer = self._settings, self._settings.dialer
        hello = pb.Hello(
            identity=settings.identity,
            role=pb.Hello.SUPERVISED if settings.supervised else pb.Hello.WORKER,
            place=self._place,
            insist=settings.place is not None,
        )
        async with dialer.channel() as control, dialer.channel() as data:
            connection = Connection(dialer, control, data)
            welcome = await connection.line.greet(hello)
            if welcome.plan:
                raise NeedsSupervisor(welcome.place)
            self._place = welcome.place
            self._redialler.welcomed(welcome)
            log.info("joined %s as worker %d", dialer.address, welcome.place)
            await connection.work(welcome, lambda: self._set_up(data, welcome))

    async def _set_up(self, channel: grpc.aio.Channel, welcome: pb.Welcome) -> tuple[Problem, int]:
        recipe, key = json.loads(welcome.recipe), (welcome.run, welcome.place)
        if self._problem is None or self._problem[0] != key:
            share = load(await self._fetch(channel, welcome))
            own = self._settings.own
            self._problem = key, _in_thread(lambda: assemble(recipe, welcome.place, share, own))
        return await asyncio.wrap_future(self._problem[1]), recipe["seed"]

    async def _fetch(self, channel: grpc.aio.Channel, welcome: pb.Welcome) -> bytes:
        request = pb.FetchRequest(session=welcome.session)
        call = WorkersStub(channel).Fetch(request, metadata=self._settings.dialer.metadata)
        pieces = []
        try:
            while True:
                pieces.append((await through(call, call.read())).data)
        except Lost:
            if await call.code() != grpc.StatusCode.OK:
                raise
        return b"".join(pieces)


def _in_thread(function: Callable[[], T]) -> Future[T]:
    """Unlike `asyncio.to_thread`, this outlives a connection and does not hold up an exit."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
