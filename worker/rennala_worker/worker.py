"""The worker process's top level: it joins a run, builds its problem, and rejoins when cut off.

The rank, the problem and the job in hand all outlast a connection.
"""

import asyncio
import gc
import json
import logging
import secrets
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import grpc
from safetensors.numpy import load

from rennala_core.algorithms.results import ResultLearner, Work
from rennala_core.arrays import Array, Tensors
from rennala_core.errors import InputError
from rennala_core.learning.accumulators import WorkerLearner
from rennala_core.learning.sampler import Sampler
from rennala_core.methods.algorithm import BUILT_IN, DEFAULT_WORK, Algorithm
from rennala_core.plugins import code_digest, in_thread, load_object, script_in
from rennala_core.power.cost import Cost, CostKey
from rennala_core.problems.base import Problem
from rennala_core.problems.digests import digest_of
from rennala_core.problems.recipe import Recipe
from rennala_core.problems.worker_problem import WorkerInputs, assemble, fingerprint_of
from rennala_core.spec.exchange import Exchange
from rennala_proto import framing
from rennala_proto import rennala_pb2 as pb
from rennala_proto.dialing import Dialer
from rennala_proto.options import CHUNK_BYTES, PATIENT, START
from rennala_proto.rennala_pb2_grpc import WorkersStub
from rennala_proto.shared import SMALLEST, SlabPool, Unshared
from rennala_worker.compute_thread import ComputeThread
from rennala_worker.connection import Connection, Ready
from rennala_worker.control_stream import ControlStream, Lost, check_owner, replies, through
from rennala_worker.job_driver import JobDriver
from rennala_worker.local_rank import local_rank
from rennala_worker.points import PointDecoder
from rennala_worker.redial import Redialler

log = logging.getLogger("rennala")
T = TypeVar("T")

_DIGESTS = CHUNK_BYTES // 8  # the most digests of frozen tensors that fit in one message


@dataclass(frozen=True)
class WorkerSettings:
    """What the command line or a supervisor tells a worker."""

    dialer: Dialer
    own: WorkerInputs = field(default_factory=WorkerInputs)  # the worker's own code and data
    rank: int | None = None  # the only rank that it will take, if any
    identity: str = field(default_factory=lambda: secrets.token_hex(8))
    supervised: bool = False  # it dials through its supervisor's relay
    spawned: float | None = None  # when its supervisor started it, on the monotonic clock
    wait: float | None = None  # seconds to wait for a server
    run: str = ""  # the id of the only run that it may join, if that is already known


class NeedsSupervisor(Exception):
    """This rank has an emulated link or faults, so the process must become their supervisor."""

    def __init__(self, rank: int, run: str) -> None:
        self.rank = rank
        self.run = run


class _Building(NamedTuple):
    """A problem that is being built in a thread, or has been, and the rank that it is for."""

    rank: int
    problem: Future[Problem]


class Worker:
    """One worker, from its first attempt to connect until the run's end."""

    def __init__(self, settings: WorkerSettings) -> None:
        self._settings = settings
        self._redialler = Redialler(settings.dialer, settings.wait)
        self._rank = settings.rank
        self._spawned = settings.spawned or 0.0
        self._run = settings.run
        self._problem: _Building | None = None
        self._ready: Ready | None = None
        self._fingerprint: Future[Array | None] | None = None  # of that problem
        # An `opening` is a random name that changes each time a server opens the run.
        self._unshared: str | None = None  # a server's `opening`, if its shared memory has failed
        self._driver: JobDriver | None = None
        self._driver_is_for = ("", 0)  # the server's `opening`, and the rank
        self._left_tensors = False  # the last connection may have left large tensors behind

    async def run(self) -> None:
        """Works for the run, and returns when the run has ended."""
        dialling = asyncio.create_task(self._redialler.run(self._connect))
        try:
            if (factory := self._settings.own.factory) and not script_in(factory):
                # Import while dialling, since a finished run's server may not outlast the import.
                importing = _threaded(partial(load_object, factory))
                # Wait for whichever ends first, so that an error in either is raised at once.
                await next(asyncio.as_completed([importing, dialling]))
            await dialling
        finally:
            dialling.cancel()
            if self._driver:
                self._driver.close()

    async def _connect(self) -> None:
        """Makes one connection and works on it, until it raises `Lost` or `Finished`."""
        # TaskGroup and gRPC leave an ended connection's errors in reference cycles, whose frames
        # hold its tensors. Only a full collection frees those, and Python seldom runs one itself.
        if self._left_tensors:
            self._left_tensors = False
            gc.collect()
        settings = self._settings
        dialer = self._settings.dialer
        hello = pb.Hello(
            identity=settings.identity,
            role=pb.Hello.SUPERVISED if settings.supervised else pb.Hello.WORKER,
            rank=self._rank,
            insist=settings.rank is not None,
            private=bool(settings.own.data),
            run=self._run,
        )
        # Two TCP connections: `channel` for control messages, and `data` for tensors.
        async with dialer.channel() as channel, dialer.channel(PATIENT) as data:
            if settings.own.data and not settings.own.factory and self._problem is None:
                await self._describe(channel, settings.own.data)
            data.get_state(try_to_connect=True)  # dial both at once, to save a round trip
            control = ControlStream(channel, dialer)
            welcome = await control.greet(hello)
            self._run = welcome.run
            if welcome.emulation:
                raise NeedsSupervisor(welcome.rank, welcome.run)
            self._rank = welcome.rank
            driver = self._driver_for(welcome)
            # A tunnel or a relay is on loopback too, but has another port than the server's own.
            is_local = dialer.address.is_loopback and not settings.supervised
            shares = is_local and welcome.sharing_port == dialer.address.port
            pool = SlabPool() if shares and welcome.opening != self._unshared else None
            colocated = is_local and welcome.colocated_port == dialer.address.port
            connection = Connection(control, driver, welcome, pool, colocated=colocated)
            self._left_tensors = welcome.point_bytes > SMALLEST
            self._redialler.welcomed(welcome)
            server = "through its supervisor" if settings.supervised else dialer.address
            log.info("joined %s as worker %d", server, welcome.rank)
            try:
                await connection.work(
                    partial(self._set_up, data, welcome, driver), partial(self._attach, data)
                )
            except Unshared as error:
                self._unshared = welcome.opening
                raise Lost(f"its shared memory cannot be opened: {error}") from None
            finally:
                if pool:
                    pool.stop_reusing()

    def _driver_for(self, welcome: pb.Welcome) -> JobDriver:
        """Returns the job driver. It outlasts a reconnection to the same server and rank."""
        needed_for = (welcome.opening, welcome.rank)
        if self._driver is None or needed_for != self._driver_is_for:
            if self._driver:
                self._driver.close()  # its job and its optimizer mean nothing to this server
            self._driver = JobDriver(Exchange.from_json(welcome.exchange), welcome.rank)
            self._driver_is_for = needed_for
            self._ready = None
        return self._driver

    async def _attach(self, channel: grpc.aio.Channel, attach: pb.Attach) -> Any:
        """Opens the tensor stream."""
        method: Callable[..., Any] = channel.stream_stream(framing.TENSORS_METHOD)
        call = method(metadata=self._settings.dialer.metadata)
        if self._spawned:  # only the first Attach says how long the process took to start
            attach.startup = time.monotonic() - self._spawned
            self._spawned = 0.0
        await through(call, call.write(framing.encode(pb.Header(attach=attach))))
        return call

    async def _set_up(
        self, channel: grpc.aio.Channel, welcome: pb.Welcome, driver: JobDriver
    ) -> Ready:
        """Builds the problem, has the server check its fingerprint, and starts the compute thread.

        The connection may break at any stage. Finished stages are kept, and the next connection
        goes on from there.
        """
        recipe = Recipe.from_json(welcome.recipe)
        if self._problem is None or self._problem.rank != welcome.rank:
            tensors: Tensors = {}
            if not (recipe.has_factory or recipe.kind == "loop"):
                tensors = await self._fetch(channel, welcome, pb.FetchRequest())
            build = partial(self._assemble, recipe, welcome.rank, tensors)
            self._problem = _Building(welcome.rank, in_thread(build))
            self._fingerprint = None
        problem = await asyncio.wrap_future(self._problem.problem)
        if self._ready is None:
            if recipe.kind != "loop":  # there the script's process audits this worker instead
                await self._check_problem(channel, welcome, recipe, problem)
            exchange = Exchange.from_json(welcome.exchange)
            own = self._settings.own
            sampler = Sampler(problem, recipe.seed, welcome.rank)
            learner = await _threaded(partial(learner_for, recipe, exchange, sampler, own))
            if welcome.cost:
                driver.cost = await _threaded(partial(_cost_in, welcome, recipe.seed, own))
            self._ready = Ready(learner, PointDecoder(exchange, learner))
            ComputeThread(driver, learner).start()
        return self._ready

    async def _check_problem(
        self, channel: grpc.aio.Channel, welcome: pb.Welcome, recipe: Recipe, problem: Problem
    ) -> None:
        """Computes the problem's fingerprint, unless that is done, and has the server check it."""
        if recipe.has_factory and self._fingerprint is None:
            await self._adopt(channel, welcome, problem)
        elif self._fingerprint is None:  # a built-in problem may use its own initial point
            self._fingerprint = in_thread(lambda: fingerprint_of(problem, problem.initial_point()))
        await self._compare(channel, welcome)

    def _assemble(self, recipe: Recipe, rank: int, tensors: Tensors) -> Problem:
        """Builds the problem, after checking that the worker has the server's factory."""
        own = self._settings.own._replace(local_rank=partial(local_rank, rank))
        if (
            recipe.code
            and own.factory
            and not own.own_code
            and code_digest(own.factory) != recipe.code
        ):
            remedy = "" if script_in(own.factory) else " or, if you mean that, add --own-code"
            raise InputError(
                f"{Path(own.factory).name} differs from the server's in its name or its code; give "
                f"this worker the server's copy{remedy}"
            )
        if recipe.kind == "loop":
            return _copy_of_script(recipe, own)
        return assemble(recipe, rank, tensors, own)

    async def _adopt(
        self, channel: grpc.aio.Channel, welcome: pb.Welcome, problem: Problem
    ) -> None:
        """Takes the server's frozen tensors, and begins the fingerprint at the server's x⁰."""
        x = await _threaded(partial(_own_start, problem))
        # The server leaves out the frozen tensors whose digests are in `held`.
        request = pb.FetchRequest(held=(await _threaded(problem.digests))[:_DIGESTS])
        is_compared = problem.repeatable and not self._settings.own.own_code
        if is_compared:
            # The server sends its x⁰ too, unless this digest shows that we have the same.
            request.start = b"" if x is None else await _threaded(partial(digest_of, x))
        tensors = await self._fetch(channel, welcome, request)
        x = tensors.pop(START, x)
        await _threaded(partial(problem.adopt, tensors))
        self._fingerprint = in_thread(
            lambda: fingerprint_of(problem, x) if is_compared and x is not None else None
        )

    async def _compare(self, channel: grpc.aio.Channel, welcome: pb.Welcome) -> None:
        """Sends the fingerprint, if there is one. The server refuses the worker if it is wrong."""
        assert self._fingerprint is not None
        if (sketch := await asyncio.wrap_future(self._fingerprint)) is not None:
            request = pb.Fingerprint(session=welcome.session, sketch=sketch.ravel().tolist())
            call = WorkersStub(channel).Compare(request, metadata=self._settings.dialer.metadata)
            await through(call, call)  # a unary call is awaited for its own reply

    async def _fetch(
        self, channel: grpc.aio.Channel, welcome: pb.Welcome, request: pb.FetchRequest
    ) -> Tensors:
        """Downloads the tensors that the server has for this worker."""
        request.session = welcome.session
        call = WorkersStub(channel).Fetch(request, metadata=self._settings.dialer.metadata)
        return load(b"".join([chunk.data async for chunk in replies(call)]))

    async def _describe(self, channel: grpc.aio.Channel, data: str) -> None:
        """Sends a profile of this worker's own data file, if the server asks for one."""
        from rennala_core.data.profiles import profile_of
        from rennala_core.data.sources import read_source

        def summarise(question: pb.Json) -> pb.Json:
            reading = Recipe.from_json(question.text).reading
            profile = profile_of(read_source(data, reading), reading) | {"name": Path(data).name}
            answer = pb.Json(text=json.dumps(profile))
            if answer.ByteSize() > CHUNK_BYTES:
                raise InputError(f"{data}: has too many columns or categories to describe in 1 MiB")
            return answer

        call = WorkersStub(channel).Describe(metadata=self._settings.dialer.metadata)
        async for question in replies(call):
            await check_owner(self._settings.dialer)
            answer = await _threaded(partial(summarise, question))
            await through(call, call.write(answer))


def _threaded(function: Callable[[], T]) -> asyncio.Future[T]:
    return asyncio.wrap_future(in_thread(function))


def _own_start(problem: Problem) -> Array | None:
    with suppress(InputError):  # a worker's problem need not have an initial point
        return problem.initial_point()
    return None


def _copy_of_script(recipe: Recipe, own: WorkerInputs) -> Problem:
    """Runs the script as far as its call of `distribute`, or its trainer's first batch."""
    if (script := script_in(own.factory or "")) is None:
        raise InputError("the run is a script's; join it with `rennala launch --join`")
    from rennala_worker.script_copy import copy_of_script, keep_one_gpu

    if own.local_rank:
        keep_one_gpu(own.local_rank)
    argv = recipe.args["argv"] if own.argv is None else own.argv
    return copy_of_script(script, argv, recipe.seed, recipe.args.get("batches"), own.micro_batch)


def _cost_in(welcome: pb.Welcome, seed: int, own: WorkerInputs) -> Cost:
    table = json.loads(welcome.cost)
    if digest := table.get("function"):
        table["function"] = own.plugin_like(digest, "cost function")
    cost = Cost(seed, welcome.rank, **table)
    cost.of_job(CostKey()).total(1)  # which imports what it needs, before any job waits for that
    return cost


def _work_named(name: str, own: WorkerInputs) -> Work:
    if name == DEFAULT_WORK:
        return Algorithm.work
    work: Work = load_object(BUILT_IN.get(name) or own.plugin_like(name, "algorithm")).work
    return work


def learner_for(
    recipe: Recipe, exchange: Exchange, sampler: Sampler, own: WorkerInputs
) -> WorkerLearner:
    """Returns the run's kind of learner: for results, a script's shares, gradients or steps."""
    if recipe.work:
        return ResultLearner(sampler, _work_named(recipe.work, own))
    if recipe.kind == "loop":
        from rennala_worker.shares import ShareLearner

        return ShareLearner(sampler)
    if exchange.local is None:
        return WorkerLearner(sampler)
    # These import pydantic, which a worker without local steps is spared.
    from rennala_core.learning.local import LocalLearner
    from rennala_core.learning.overlap import OverlapLearner

    if not exchange.overlap:
        return LocalLearner(sampler, exchange.local, exchange.rounds)
    return OverlapLearner(sampler, exchange.local, exchange.rounds, exchange.nominal_batch_size)
