"""Prepares what a joining worker needs: the run's settings, and the tensors of its problem."""

import asyncio
import json
import re
import secrets
from functools import cached_property

from safetensors.numpy import save

from rennala_core.folder.tensors import load_start
from rennala_core.plugins import code_digest
from rennala_core.problems.digests import digest_of
from rennala_core.problems.recipe import Recipe
from rennala_proto import rennala_pb2 as pb
from rennala_proto.options import START
from rennala_proto.shared import SMALLEST, can_open
from rennala_server.members.session import Session
from rennala_server.run import Run
from rennala_server.run.base import BaseRun

_SHORTEST_PATIENCE = 30.0  # seconds that a worker keeps dialling, however short `stall_timeout` is


class Welcomer:
    """Builds each worker's `Welcome`.

    `start` is the digest of x⁰, if a worker's own x⁰ may stand in for the first point. With
    `shares`, workers on this host are offered shared memory.
    """

    def __init__(
        self,
        run: BaseRun,
        port: int,
        recipe: Recipe,
        *,
        point_bytes: int,
        start: bytes,
        shares: bool,
    ) -> None:
        experiment = run.experiment
        self._powers = run.powers
        port = 0 if experiment.server_link else port  # behind a link, no worker is colocated
        self._common = pb.Welcome(
            run=run.summary.id,
            recipe=recipe.to_json(),
            exchange=experiment.exchange.to_json(),
            start=start,
            sharing_port=port if shares and experiment.shared_memory else 0,
            point_bytes=point_bytes,
            colocated_port=port,
            opening=secrets.token_hex(8),
            patience=max(experiment.stall_timeout, _SHORTEST_PATIENCE),
        )

    @staticmethod
    def of_training(run: Run, port: int) -> "Welcomer":
        model, exchange = run.learner.model, run.experiment.exchange
        # Shared memory carries only whole, unencoded tensors.
        is_whole = exchange.codec == "full" and not (exchange.overlap or run.engine)
        # Before round 1, a worker whose own x⁰ has our digest need not be sent the first point.
        may_use_own_start = run.learner.codec.holds_points and not model.rounds
        return Welcomer(
            run,
            port,
            run.task.recipe,
            point_bytes=model.x.nbytes,
            start=digest_of(model.point) if may_use_own_start else b"",
            shares=is_whole and model.x.nbytes > SMALLEST,
        )

    def may_share(self, session: Session, peer: str, attach: pb.Attach) -> bool:
        """Whether to use shared memory with this worker. It must be on this host, with no link."""
        # The `card` is a sample of the worker's shared memory, for the server to try opening.
        offered = self._common.sharing_port and attach.HasField("card")
        # gRPC names a peer like "ipv4:127.0.0.1:5000", and may escape an IPv6 address's bracket.
        is_colocated = re.match(r"ipv4:127\.|ipv6:(\[|%5B)::(1\b|ffff:127\.)", peer)
        return bool(
            offered and is_colocated and session.role == pb.Hello.WORKER and can_open(attach.card)
        )

    def welcome(self, session: Session, now: float, emulation: str) -> pb.Welcome:
        welcome = pb.Welcome(
            rank=session.worker, session=session.key, time=now, emulation=emulation
        )
        welcome.MergeFrom(self._common)
        if (power := self._powers.get(session.worker)) and (cost := power.cost):
            table = {"distribution": cost.distribution, "args": cost.args, "never": cost.never}
            function = cost.function and code_digest(cost.function)
            welcome.cost = json.dumps(table | {"function": function})
        return welcome


class ProblemTensors:
    """Packs the tensors that a worker fetches before it can build its problem."""

    def __init__(self, run: Run) -> None:
        self._task = run.task
        self._folder = run.folder
        self._last_packed: dict[tuple[frozenset[int], bytes | None], asyncio.Future[bytes]] = {}

    def pack(self, session: Session, request: pb.FetchRequest) -> asyncio.Future[bytes]:
        """Packs the tensors that the worker needs and lacks as a safetensors file, in a thread.

        They are its rows of the data or the model's frozen tensors, and x⁰ if it asks for that.
        """
        task = self._task
        held = frozenset(request.held)  # digests of the frozen tensors that the worker has
        # The digest of the worker's own x⁰, or None if the worker does not need ours.
        start = request.start if request.HasField("start") else None
        unwanted = session.private and task.encoding  # it has rows of its own
        common = not (unwanted or task.is_sharded)  # other workers may ask for the same file
        if common and (held, start) in self._last_packed:
            return self._last_packed[held, start]

        def pack() -> bytes:
            tensors = {} if unwanted else task.tensors_for(session.worker, held)
            if start is not None and start != self._start_digest:
                tensors[START] = load_start(self._folder).x
            return save(tensors)

        packed = asyncio.get_running_loop().run_in_executor(None, pack)
        if common:  # one copy, however many workers join at once
            self._last_packed = {(held, start): packed}
        return packed

    @cached_property
    def _start_digest(self) -> bytes:
        return digest_of(load_start(self._folder).x)
