"""Records a run's rounds in the background, and decides when to evaluate and checkpoint."""

import time
from collections.abc import Callable
from functools import partial

from rennala_core.coordinator.commands import Step
from rennala_core.errors import RunError
from rennala_core.folder.model_feed import ModelFeed
from rennala_core.folder.records import Delays, Spent
from rennala_core.learning.learner import Stepped
from rennala_core.learning.model import Model
from rennala_core.loop.fed_model import Span
from rennala_core.runs.writer import RunWriter
from rennala_core.spec.experiment import Experiment
from rennala_core.timing.progress import rounds_before, rounds_done
from rennala_server.run.write_queue import PAUSE, WriteQueue

HELD_BYTES = 64 << 20  # of models waiting to be evaluated, beyond the first
HELD_MODELS = 1000  # the most that may wait to be evaluated, however small
_EVALUATION_FRACTION = 0.1  # of the wall clock, unless the user sets `evaluate_every`
_CHECKPOINT_FRACTION = 0.02  # of the wall clock, at most, for a model over 1 MiB


class Recorder(WriteQueue):
    """The write queue of a run in which the server holds the model."""

    def __init__(self, writer: RunWriter, on_error: Callable[[Exception], None]) -> None:
        super().__init__(writer.flush, on_error)
        self.writer = writer
        self.is_crowded = False  # workers on this host need its cores
        self._experiment = writer.experiment
        self._keeps_every_evaluation = (
            bool(writer.experiment.best) and writer.evaluations.is_asked_for
        )
        self.held_up_at = 0.0  # when training last waited for an evaluation, on the monotonic clock
        # Two counters of models to evaluate, so that each is changed by only one thread.
        self._models_queued = 0
        self._models_passed_on = 0
        self._feed: ModelFeed | None = None
        self._models_for_feed = 0  # two more such counters
        self._models_fed = 0
        self._next_evaluation = 0.0
        self._next_checkpoint = time.monotonic() + self._experiment.checkpoint_every

    @property
    def wants_checkpoint(self) -> bool:
        return time.monotonic() >= self._next_checkpoint

    def make_room_for_workers(self) -> None:
        """Evaluates less often from now on, because workers on this host need its cores."""
        self.is_crowded = True

    def feed(self, feed: ModelFeed, model: Model, done: float) -> None:
        """Gives this model to a script's loop, and from now on the model of each round."""
        self._feed = feed
        span = Span(done - 1, done, self.writer.summary.train_loss)
        feed.put(span, partial(self.writer.task.problem.save, model.result))

    def round(
        self,
        ended: float,
        stepped: Stepped,
        delays: Delays,
        spent: Spent | None,
        model: Model,
        snapshot: Model | None,
    ) -> None:
        """Queues a round's record, any evaluation that is due, and a checkpoint of `snapshot`."""
        record = partial(self.writer.record, ended, stepped, delays, spent)
        if self._should_evaluate(stepped.step, model, time.monotonic()):
            self._models_queued += 1
            self.add(partial(self._record_and_evaluate, record, model))
        else:
            self.add(partial(record, None))
        if self._feed is not None:
            self._models_for_feed += 1
            self.add(partial(self._feed_round, self._feed, stepped, model))
        if snapshot:
            self._next_checkpoint = float("inf")  # until this checkpoint has been written
            self.add(partial(self._checkpoint, snapshot, ended))

    def holds_up(self, model_bytes: int) -> bool:
        """Whether training must wait for the evaluations, or for a script's loop, to catch up.

        Under `best` no evaluation may be left out, so the waiting models would fill the memory.
        """
        if self._feed is not None:
            held = self._models_for_feed - self._models_fed + len(self._feed)
            return _are_too_many(held - 1, model_bytes)  # the loop keeps the model that it is at
        return self._keeps_every_evaluation and self._is_full(model_bytes)

    def wait_for_room(self, model_bytes: int, has_ended: Callable[[], bool]) -> None:
        """Blocks while `holds_up` is true. Raises `RunError` if an evaluation seems to be stuck."""
        evaluations = self.writer.evaluations
        while self.holds_up(model_bytes) and not (has_ended() or self.error):
            self.held_up_at = time.monotonic()
            if evaluations.best and evaluations.evaluator.busy_for > evaluations.patience:
                raise RunError(evaluations.why_best_is_unknown)
            time.sleep(PAUSE / 10)

    def _is_full(self, model_bytes: int) -> bool:
        """Whether too many models are waiting to be evaluated."""
        waiting = len(self.writer.evaluations.evaluator.waiting)
        held = self._models_queued - self._models_passed_on + waiting
        return _are_too_many(held, model_bytes)

    def _should_evaluate(self, step: Step, model: Model, now: float) -> bool:
        """Decides whether to evaluate this round's model. The last round's is always evaluated.

        Unless the user has asked for certain rounds, evaluations are spaced to take a fixed
        fraction of the time.
        """
        if rounds_done(self._experiment, step) == self._experiment.rounds:
            return True
        if not self.writer.evaluations.wants(step):
            return False
        evaluations = self.writer.evaluations
        if self._is_full(model.x.nbytes) and not self._keeps_every_evaluation:
            if evaluations.is_asked_for:
                self.writer.notes.count(
                    "evaluations left out, as those before were not done: {}", 1
                )
            return False
        if evaluations.is_asked_for:
            return True
        evaluator = evaluations.evaluator
        if now < self._next_evaluation or evaluator.busy_for > 2 * PAUSE:
            return False
        cost = evaluator.cost or PAUSE
        fraction = _EVALUATION_FRACTION / (4 if self.is_crowded else 1)
        # Time that went unused is carried over, but by no more than a second.
        self._next_evaluation = max(self._next_evaluation, now - 1) + cost / fraction
        return True

    def _record_and_evaluate(self, record: Callable[[Model], None], model: Model) -> None:
        record(model)
        self._models_passed_on += 1

    def _feed_round(self, feed: ModelFeed, stepped: Stepped, model: Model) -> None:
        save = partial(self.writer.task.problem.save_moving, model.result)
        feed.put(span_of(self._experiment, stepped), save)
        self._models_fed += 1

    def _checkpoint(self, model: Model, when: float) -> None:
        """Writes a checkpoint, and schedules the next. A large model's are spaced by their cost."""
        started = time.monotonic()
        self.writer.checkpoint(model, when)
        rest = (time.monotonic() - started) / _CHECKPOINT_FRACTION
        every = self._experiment.checkpoint_every
        # A small model's write is slow only by chance, which should not put off the next one.
        self._next_checkpoint = started + (max(every, rest) if model.x.nbytes > 1 << 20 else every)


def span_of(experiment: Experiment, stepped: Stepped) -> Span:
    step = stepped.step
    return Span(rounds_before(experiment, step), rounds_done(experiment, step), stepped.train_loss)


def _are_too_many(models: int, model_bytes: int) -> bool:
    return models > HELD_MODELS or (models - 1) * model_bytes > HELD_BYTES
