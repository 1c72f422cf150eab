"""The worker's protocol, as transcripts: an event on each line, and under it what must follow."""

import random
from pathlib import Path

import pytest

from rennala_core.coordinator.commands import Job
from rennala_core.network.flow import Pace
from rennala_core.worker.commands import Begin, Deliver, KeepSum, Move, Progress, Stop
from rennala_core.worker.state import WorkerState

TRANSCRIPTS = sorted(Path(__file__).with_name("transcripts").glob("*.txt"))


class Player:
    """Each method is a word of the transcripts."""

    def worker(self, late=0, overlap=0):
        self.state, self.begun, self._pace = WorkerState(bool(late), bool(overlap)), None, None
        return []

    def link(self, row, round_trip):
        """In the time of a gradient."""
        self._pace = Pace(1, row, round_trip)
        return []

    def header(self, job, round, first=0, limit=None, sums=0, most_unsent=100, may_sum=0, usual=0):
        self._coming = Progress(
            job=Job(job, round, first, limit),
            sums=bool(sums),
            most_unsent=most_unsent,
            may_sum=bool(may_sum),
            usual=usual,
        )
        return self.state.point_coming(self._coming.job)

    def whole(self):
        commands = self.state.point_arrived(self._coming)
        self.begun = self._coming if Begin(self._coming) in commands else self.begun
        return commands

    def point(self, **order):
        return self.header(**order) + self.whole()

    def finish(self):
        self.state.finished(self.begun)
        return []

    def release(self):
        return (
            self.state.released(self.begun, self._pace)
            if self.begun.may_release
            else ["wait for the link"]
        )

    def compute(self, count=1):
        return [command for _ in range(count) for command in self.finish() + self.release()]

    def fail(self):
        return self.state.failed(self.begun, "boom")

    def ask(self, job):
        return self.state.asked(job)

    def cancel(self, job):
        return self.state.cancelled(job)

    def reconnect(self):
        self.state.connected()
        return []

    def send(self, most=None):
        """Both links are free until there is nothing more to send."""
        sent = []
        while self.state.has_upload or self.state.has_announcement:
            sent += self.state.uplink_free(most) or self.state.control_free()
        assert not self.state.uplink_free() and not self.state.control_free()
        return sent

    def dropped(self):
        return [str(self.state.dropped)]


def in_words(command):
    match command:
        case str():
            return command
        case Begin(progress):
            return f"begin job={progress.job.id}"
        case Stop(progress, set_aside):
            return f"{'set aside' if set_aside else 'stop'} job={progress.job.id}"
        case Move(progress, to):
            return f"move job={progress.job.id} to round={to.job.round}"
        case KeepSum(progress):
            return f"keep a sum for job={progress.job.id}"
        case Deliver(progress, first, size):
            return f"deliver job={progress.job.id} first={first} size={size}"
    fields = (f"{key}={value}" for key, value in command._asdict().items())
    return " ".join([type(command).__name__.lower(), *fields])


@pytest.mark.parametrize("path", TRANSCRIPTS, ids=lambda path: path.stem)
def test_transcript(path):
    player, played = Player(), []
    for line in path.read_text().splitlines():
        if line.startswith("  -> "):
            continue
        played.append(line)
        if line and not line.startswith("#"):
            word, *pairs = line.split()
            numbers = {key: int(value) for key, value in (pair.split("=") for pair in pairs)}
            played += [f"  -> {in_words(each)}" for each in getattr(player, word)(**numbers)]
            player.state.check()
    assert played == path.read_text().splitlines()


@pytest.mark.parametrize("late", [0, 1])
def test_in_any_order_of_events_a_jobs_gradients_go_up_once_and_in_turn(late):
    deliveries = 0
    for seed in range(300):
        rng, player, next_of, job = random.Random(seed), Player(), {}, 0
        player.worker(late)
        for _ in range(100):
            word, current = (
                rng.choice(["point", "ask", "cancel", *["work"] * 5]),
                player.state.current,
            )
            if word == "point":
                job += 1
                player.header(job, job, 0, rng.choice([None, 3]), late or rng.randrange(2), 2)
                player.state.check()
                player.whole()
            elif word != "work":
                getattr(player, word)(job - rng.randrange(2))
            elif current and current.wants_more and not current.error:
                getattr(player, rng.choice([*["compute"] * 9, "fail", "reconnect"]))()
            for each in player.send() if rng.random() < 0.5 else ():
                if isinstance(each, Deliver):
                    assert each.first == next_of.get(each.progress, 0), seed
                    assert each.progress.job.id >= job - late, seed
                    next_of[each.progress] = each.first + each.size
                    deliveries += 1
            player.state.check()
    assert deliveries > 300
