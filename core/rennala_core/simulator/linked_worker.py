"""Simulates a worker whose messages cross a link, and which faults can strike."""

from collections.abc import Callable
from functools import partial

from rennala_core.coordinator.commands import Job, Speculation
from rennala_core.network.conditions import Conditions
from rennala_core.network.fault_schedule import Change, FaultSchedule
from rennala_core.network.flow import MESSAGE_BYTES, Window, redial_gap
from rennala_core.network.planner import Measured
from rennala_core.network.sender import PointSender, Tensor, UploadSender
from rennala_core.power.schedule import Power
from rennala_core.seeds import Purpose, rng_for
from rennala_core.simulator.connection import OnArrival, SimulatedConnection
from rennala_core.simulator.event_queue import EventQueue
from rennala_core.simulator.link import Route
from rennala_core.simulator.workers import Context, IdealWorker, point_of
from rennala_core.spec.faults import Emulation, Fault
from rennala_core.worker.state import WorkerState

# The one-way trips of a worker's handshake with the server.
_REDIAL = 4  # HTTP/2's settings, and then the messages Hello, Welcome and Attach
_FIRST_DIAL = 6  # a new process also needs a round trip to set its clock


class TimedFaults:
    """Plays a schedule of faults: it calls `undergo` when each fault begins, and when it ends."""

    def __init__(
        self, events: EventQueue, schedule: FaultSchedule, undergo: Callable[[Change], None]
    ) -> None:
        self._events = events
        self._schedule = schedule
        self._undergo = undergo
        self._set_alarm()

    def add(self, fault: Fault) -> None:
        """Adds a fault, which begins now if its time has passed."""
        self._schedule.add(fault.beginning_at(max(fault.at, self._events.now)))
        self._set_alarm()

    def heal(self, time: float, kind: str) -> None:
        """Ends the faults of that kind that are in force at that time."""
        self._events.add(time, partial(self._heal, kind))

    def _heal(self, kind: str) -> None:
        self._schedule.heal(self._events.now, kind)
        self._set_alarm()

    def _set_alarm(self) -> None:
        self._events.add(self._schedule.next_time, self._ring)

    def _ring(self) -> None:
        if self._schedule.next_time <= self._events.now:
            self._undergo(self._schedule.pop())
            self._set_alarm()


class LinkedWorker(IdealWorker):
    """A simulated worker behind a link. It also holds the server's end of that link."""

    def __init__(self, context: Context, power: Power, emulation: Emulation) -> None:
        super().__init__(context, emulation.worker, power)
        events = context.events
        self._rng = rng_for(emulation.seed, Purpose.JITTER, emulation.worker)
        self._conditions = Conditions(emulation.link, emulation.seed, emulation.worker)
        self._down = Route(events, self._conditions, "down", context.port["down"])
        self._up = Route(events, self._conditions, "up", context.port["up"])
        self.faults = TimedFaults(events, FaultSchedule.of(emulation), self._undergo)
        self._startup: float | None = None  # seconds from the end of a kill until it has joined
        self._restarted: float | None = None  # when its process restarted, until it has joined
        self._lost_at: float | None = None  # when it was cut off, while it still is
        self._probed = 0.0  # when it last timed its link
        self._connection = self._new_connection()
        self._points: PointSender[OnArrival] | None = None  # only while it is attached
        self._coming: list[Job] = []  # with local steps: the jobs whose points are on their way
        self._attach()

    def send_job(self, job: Job, speculation: Speculation | None = None) -> None:
        assert self._points is not None, "only a worker that is present gets a job"
        self._points.offer(job.id, point_of(job), partial(self._encode_point, job, speculation))
        self._connection.points.flow()

    def cancel(self, job: int) -> None:
        if self._points:
            self._points.withdraw()
        super().cancel(job)

    def probe(self) -> None:
        """Times the link, as a real worker does once a second even while it is left out."""
        if self._points and self._events.now >= self._probed + 1:
            self._probed = self._events.now
            self._points.window.probed(self._connection.points.round_trip())

    def started_in(self, seconds: float) -> None:
        """Sets how many seconds a restart takes, as measured on the real worker's process."""
        self._startup = seconds
        if self._restarted is not None:
            self._dial()

    def totals(self) -> tuple[int, int, int]:
        sent = self._bytes_sent + self._connection.uploads.bytes
        received = self._bytes_received + self._connection.points.bytes
        return self._computed, sent, received

    def rounds_in_use(self) -> list[int]:
        return [*super().rounds_in_use(), *(job.round for job in self._coming)]

    # Faults

    def apply(self, change: Change) -> None:
        """Begins or ends a fault of this worker, or one of the server's."""
        now = self._events.now
        fault = change.fault
        self._conditions.apply(change)
        self._down.update()
        self._up.update()
        if fault.kind == "kill" and change.begins:
            # The worker forgets its job, its optimizer and its point, whichever end is killed.
            self.state = WorkerState(self._context.exchange, life=self.state.step_log.life + 1)
            self._held = self._context.own_point
            self._rest_without_job()
        elif fault.kind == "kill" and not fault.strikes_server_process:
            self._restarted = now  # the worker's own kill has ended
        is_down = self._conditions.has("kill", "disconnect")
        if is_down and self._lost_at is None:
            self._lost_at = now
            self._break()
        elif not is_down and self._lost_at is not None:
            waited = now - self._lost_at
            self._lost_at = None
            self._dial(wait=redial_gap(waited) / 2)  # on average, the next try is half a gap away
        self._connection.flow()
        self._flow()

    def _undergo(self, change: Change) -> None:
        self._context.log(change.time, change.event, self.worker, change.fault)
        self.apply(change)

    def _new_connection(self) -> SimulatedConnection:
        count = self._context.spending.count_bytes
        return SimulatedConnection(self._down, self._up, self._rng, count)

    def _break(self) -> None:
        """Loses the connection and everything on it. The server notices at once."""
        context = self._context
        was_attached = self._points is not None
        _, self._bytes_sent, self._bytes_received = self.totals()
        self._connection.close()
        self._connection = self._new_connection()
        self._points = None
        self._coming = []
        if was_attached:
            context.planner.link_closed(self.worker)
            context.log(self._events.now, "leave", self.worker, None)
            context.execute(context.coordinator.left(self.worker))

    def _dial(self, wait: float = 0.0) -> None:
        """Joins again after `wait` and a handshake. A later call replaces this attempt."""
        if self._lost_at is not None:
            return
        events = self._events
        connection = self._connection
        trips = _REDIAL
        if self._restarted is not None and self._startup is not None:
            wait = self._restarted + self._startup - events.now
            trips = 1  # the measured time includes all the others
        elif self._restarted is not None:
            wait = 0.0
            trips = _FIRST_DIAL
        attempt = self._attempt = object()  # a token by which `join` knows that it is the latest

        def join() -> None:
            if attempt is self._attempt and connection is self._connection:
                self._attach()
                self._context.log(events.now, "join", self.worker, None)
                self._context.execute(self._context.coordinator.joined(self.worker))

        events.add(events.now + wait, partial(connection.dial, trips, join))

    def _attach(self) -> None:
        """Opens the tensor stream in both directions."""
        context = self._context
        points = self._connection.points
        uploads = self._connection.uploads
        self._restarted = None
        self._points = PointSender(
            Window(points.round_trip()),
            held=self._held if context.codec.holds_points else None,
            finishes_old_points=context.exchange.old_points_count,
        )
        points.open(self._points)
        uplink = Window(uploads.round_trip())
        uploads.measure(uplink)
        sender = UploadSender(uplink, self.state.is_wanted, lambda size: OnArrival())
        uploads.open(sender, partial(self._begin_upload, sender))
        self.state.connected(uplink)
        context.planner.link_opened(self.worker, Measured(self._points.window, uploads.meter))

    # Sending and receiving

    def _encode_point(
        self, job: Job, speculation: Speculation | None, held: int | None
    ) -> Tensor[OnArrival]:
        """Returns the stand-in for a job's point. The worker has the point of round `held`."""
        context = self._context
        size = self._point_bytes(job, held)
        if context.exchange.has_local_steps:
            self._coming.append(job)
        if context.plans:
            context.plans.point_sent(self.worker, job.round, size)

        def header_arrived() -> None:
            self.state.point_coming(job)
            self._rest_without_job()
            self._flow()

        def point_arrived() -> None:
            assert held in (None, self._held), "the deltas start from a point that it lacks"
            self._point_arrived(job, speculation)

        return Tensor(OnArrival(header_arrived, point_arrived), size)

    def _point_arrived(self, job: Job, speculation: Speculation | None) -> None:
        assert self._points is not None
        self._points.confirmed(job.id, point_of(job))
        self._coming = [
            each for each in self._coming if (each.id, each.round) > (job.id, job.round)
        ]
        if plans := self._context.plans:
            confirm = partial(plans.point_arrived, self.worker, job.round)
            self._connection.to_server.send(MESSAGE_BYTES, confirm)
        self._held = point_of(job)
        self.begin(job, self._events.now, speculation)
        self._flow()

    def _begin_upload(self, sender: UploadSender[OnArrival]) -> bool:
        """Begins the next upload, if there is one and the link has room. Returns whether it did."""
        now = self._events.now
        if not sender.can_begin(now) or (deliver := self._take_upload()) is None:
            return False
        size, arrive = self._upload(deliver)
        sender.begin_upload(Tensor(OnArrival(of_tensor=arrive), size), deliver.job, now)
        return True

    def _is_up_to_date(self, job: Job) -> bool:
        """Always true: a linked worker keeps to a job until a message over its link stops it."""
        return True

    def _tell(self, event: Callable[[], object]) -> None:
        """Sends a control message down the link, and calls `event` when the message arrives."""
        if self._points:
            self._connection.to_worker.send(MESSAGE_BYTES, partial(super()._tell, event))

    def _flow(self) -> None:
        """Sends the uploads and announcements that the state machine has for the server."""
        self._connection.uploads.flow()
        while self._points and self._up.has_sender and (announce := self._take_announcement()):
            arrive = partial(self._announcement_arrived, announce)
            self._connection.to_server.send(MESSAGE_BYTES, arrive)
