"""Decides which worker holds each rank. A rank is a worker's number in the run.

A rank belongs to an *identity*: a random name that a worker keeps across connections, and that its
supervisor has too. The same identity takes its rank back at once. Another identity gets the rank
only when it is empty, or when its holder has gone silent.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Literal, TypeAlias

import grpc

from rennala_proto import rennala_pb2 as pb
from rennala_proto.options import LONGEST_SILENCE
from rennala_server.members.session import Session

SILENCE = 4.0  # seconds without a probe, after which a worker that wants the rank may have it
WAITING_WORKERS = 1024  # the most that may wait for a rank
_PROBING_AT_ONCE = 128  # sessions that may each probe once a second; more must probe less often
_POLL = 0.05  # seconds between a waiting worker's tries, when few are waiting


Doing: TypeAlias = Literal["absent", "silent", "starting", "transferring", "computing"]


class Refusal(Exception):
    """Raised by a handler to end its call with this gRPC status and message."""

    def __init__(self, code: grpc.StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


@dataclass
class _Rank:
    """One rank's holder, with at most one worker's session and one supervisor's."""

    identity: str = ""
    sessions: dict[bool, Session] = field(default_factory=dict)  # by whether it is a supervisor's
    reserved_until: float = 0.0  # for a worker that is turning into a supervisor

    def is_open_to(self, identity: str) -> bool:
        held = self.sessions or time.monotonic() < self.reserved_until
        return identity == self.identity or not held

    @property
    def last_heard(self) -> float:
        heard = [session.last_heard for session in self.sessions.values()]
        # A reserved rank has no session, and counts as silent once its reservation ends.
        return max(heard, default=self.reserved_until - SILENCE)


class Ranks:
    """Gives a rank to each session that connects, and frees the rank when the session ends."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._open = size  # the ranks from this one on are given to nobody
        self._withheld: set[int] = set()  # and so are these
        self._kept = 0  # the ranks before this one go only to workers that ask for them
        self._ranks = [_Rank() for _ in range(size)]
        self._on_leave: Callable[[Session], None] = lambda session: None
        self.by_key: dict[str, Session] = {}  # every open session, by its secret key
        self.waiting = 0  # callers that are waiting for a rank
        self._rank_of: dict[str, int] = {}  # by identity, until another takes the rank
        self._first_free = 0  # no rank before this is empty
        self._swept = time.monotonic()  # when `close_silent` last looked
        self._awake_since = self._swept

    def __iter__(self) -> Iterator[Session]:
        return iter(list(self.by_key.values()))

    @property
    def pace(self) -> float:
        """The factor by which workers space out their probes, so that thousands do not flood us."""
        return max(1.0, len(self.by_key) / _PROBING_AT_ONCE)

    def call_on_leave(self, callback: Callable[[Session], None]) -> None:
        """Has `callback` called once for each session that ends, before its rank is given away."""
        self._on_leave = callback

    def worker(self, number: int) -> Session | None:
        return self._ranks[number].sessions.get(False)

    def supervisor(self, number: int) -> Session | None:
        return self._ranks[number].sessions.get(True)

    async def claim(
        self, hello: pb.Hello, say_wait: Callable[[], Awaitable[None]], ended: asyncio.Event
    ) -> Session | None:
        """Returns a new session for the caller, once a rank is free, or None if the run ends first.

        `say_wait` is called once if the caller must wait for any free rank. A caller that insists
        on a rank is refused if the run lacks that rank, or if its holder proves to be alive.
        """
        if hello.insist and hello.rank >= self._open:
            raise Refusal(
                grpc.StatusCode.OUT_OF_RANGE,
                f"there is no worker {hello.rank}; --id counts from 0 to {self._open - 1}",
            )
        if hello.insist and hello.rank in self._withheld:
            raise Refusal(
                grpc.StatusCode.ALREADY_EXISTS,
                f"worker {hello.rank} is the script's own process; choose another --id",
            )
        asked = time.monotonic()
        told = hello.insist  # a caller that insists on a rank is never told to wait
        while not ended.is_set():
            number = self._contest(hello, asked) if hello.insist else self._find_open(hello)
            if number is not None:
                return self._assign(hello, number)
            if self.waiting >= WAITING_WORKERS:
                raise Refusal(grpc.StatusCode.RESOURCE_EXHAUSTED, "too many workers are waiting")
            self.waiting += 1
            try:
                if told:
                    await asyncio.sleep(_POLL * (1 + self.waiting / 10))
                else:
                    await say_wait()
                told = True
            finally:
                self.waiting -= 1
        return None

    def close_silent(self, now: float) -> None:
        """Closes the sessions that have been silent for too long.

        A live worker delivers or probes every second, and no tensor blocks its probes.
        """
        if now - self._swept < 1:
            return
        if now - self._swept > SILENCE:  # it is this process that was not listening
            self._awake_since = now
        self._swept = now
        for session in self:
            if now - max(session.last_heard, self._awake_since) > LONGEST_SILENCE * session.pace:
                session.close()

    def doing(self, number: int) -> Doing:
        """Returns what the worker of this rank appears to be doing."""
        session = self.worker(number)
        now = time.monotonic()
        if session is None:
            return "absent"
        if now - session.last_heard > SILENCE * session.pace:
            return "silent"
        if not session.attached:
            return "starting"
        return "transferring" if session.is_transferring else "computing"

    def close_from(self, first: int) -> None:
        """Empties the ranks from `first` on for good. Their workers dial again, and wait."""
        self._open = first
        for session in self:
            if session.worker >= first:
                self.remove(session)

    def withhold(self, number: int) -> None:
        """Keeps a rank for a worker that never connects, which is a script's own process."""
        self._withheld.add(number)

    def keep_before(self, first_spare: int) -> None:
        """Keeps the earlier ranks for a launcher's own workers, if the run has spare ranks."""
        self._kept = first_spare

    def reserve(self, number: int) -> None:
        """Keeps a rank for a while, for a worker that will come back as a supervisor."""
        self._ranks[number].reserved_until = time.monotonic() + 5 * SILENCE

    def remove(self, session: Session) -> None:
        """Ends a session and frees its rank. A second call does nothing."""
        if self.by_key.pop(session.key, None):
            del self._ranks[session.worker].sessions[session.role == pb.Hello.SUPERVISOR]
            self._first_free = min(self._first_free, session.worker)
            session.close()
            self._on_leave(session)

    def _contest(self, hello: pb.Hello, asked: float) -> int | None:
        """Returns the rank that the caller insists on, or None while its holder may be alive.

        Raises `Refusal` if the holder has been heard since the caller `asked`.
        """
        rank = self._ranks[hello.rank]
        patience = SILENCE * max((session.pace for session in rank.sessions.values()), default=1)
        if rank.is_open_to(hello.identity) or time.monotonic() - rank.last_heard > patience:
            return hello.rank
        # Allow for a last message that was already on its way when its sender died.
        if rank.sessions and rank.last_heard > asked + 0.5:
            raise Refusal(
                grpc.StatusCode.ALREADY_EXISTS,
                f"worker {hello.rank} is already connected and alive; stop it, "
                "or choose another --id",
            )
        return None

    def _find_open(self, hello: pb.Hello) -> int | None:
        """Returns a rank that the caller has had before if it can, or else the first free rank."""
        had = []
        if hello.HasField("rank") and hello.rank < len(self._ranks):
            had.append(hello.rank)
        if hello.identity in self._rank_of:
            had.append(self._rank_of[hello.identity])
        while self._first_free < self.size and self._ranks[self._first_free].sessions:
            self._first_free += 1
        first = max(self._first_free, self._kept if self._kept < self._open else 0)
        numbers = chain(had, range(first, self.size))
        candidates = (n for n in numbers if n < self._open and n not in self._withheld)
        return next((n for n in candidates if self._ranks[n].is_open_to(hello.identity)), None)

    def _assign(self, hello: pb.Hello, number: int) -> Session:
        """Makes a session at this rank, and ends the sessions that it replaces."""
        rank = self._ranks[number]
        supervisor = hello.role == pb.Hello.SUPERVISOR
        for is_supervisor, old in list(rank.sessions.items()):
            # The same identity's session in the other role stays: a worker and its supervisor.
            if rank.identity != hello.identity or is_supervisor == supervisor:
                self.remove(old)
        session = Session(hello, number)
        rank.sessions[supervisor] = session
        self._rank_of.pop(rank.identity, None)
        self._rank_of[hello.identity] = number
        rank.identity = hello.identity
        rank.reserved_until = 0.0
        self.by_key[session.key] = session
        return session
