"""The collection loops, as transcripts."""

from rennala_core.coordinator import coordinator_for
from rennala_core.coordinator.commands import (
    Cancel,
    Compute,
    Diverged,
    Draws,
    Drop,
    Job,
    Keep,
    Step,
    Upload,
)
from rennala_core.methods.asynchronous import Async, Picky, Ringmaster
from rennala_core.methods.malenia import Malenia
from rennala_core.methods.minibatch import Minibatch
from rennala_core.methods.rennala import Rennala


def started(method, distance=None):
    coordinator = coordinator_for(method, 1, distance)
    for worker in range(method.workers):
        assert coordinator.joined(worker) == []
    coordinator.start()
    return coordinator


def give(coordinator, worker, first=0, count=1, **options):
    commands = coordinator.delivered(worker, coordinator.job_of(worker).id, first, count, **options)
    coordinator.check()
    return commands


def step_in(commands):
    return next((command for command in commands if isinstance(command, Step)), None)


def test_rennala_ends_at_the_batch_size_and_ignores_repeats_and_latecomers():
    c = started(Rennala(2, 3))
    assert give(c, 0) == [Keep(0, 1)]
    assert give(c, 0) == []
    assert give(c, 0, first=1, count=5, divisible=True) == [
        Keep(0, 2),
        Step(1, (Draws(0, 1, 0, 1, summed=True), Draws(0, 1, 1, 2)), {0: 1 / 3}),
        Compute(None, Job(2, round=2, first=0, limit=3)),
    ]
    assert c.delivered(1, job=1, first=0, count=1) == []


def test_malenia_waits_for_everyone_and_weighs_workers_alike():
    c = started(Malenia(2, 2))
    assert step_in(give(c, 0, count=4)) is None
    assert c.waiting_for() == [1]
    assert step_in(give(c, 1)).weights == {0: 1 / 8, 1: 1 / 2}


def test_minibatch_leaves_out_a_backup_workers_part():
    c = started(Minibatch(3, 4, quorum=2))
    give(c, 0)
    give(c, 1, count=2)
    assert step_in(give(c, 2, count=2)).counts == {1: 2, 2: 2}


def test_sums_are_asked_for_once_the_announced_counts_meet_the_rule():
    c = started(Rennala(2, 4))
    assert c.finished(0, job=1, end=3) == []
    assert c.finished(1, job=1, end=1) == [Upload(0, 1), Upload(1, 1)]
    assert give(c, 0, count=3) == [Keep(0, 3)]
    assert step_in(give(c, 1, count=2)).weights == {0: 1 / 5, 1: 1 / 5}


def test_the_others_finish_the_round_of_a_worker_that_announces_and_falls_silent():
    c = started(Rennala(2, 4))
    c.finished(1, job=1, end=2)
    assert c.finished(0, job=1, end=2) == [Upload(0, 1), Upload(1, 1)]
    give(c, 0, count=2)
    assert c.finished(0, job=1, end=3) == []
    assert c.finished(0, job=1, end=4) == [Upload(0, 1)]
    assert step_in(give(c, 0, first=2, count=2)).counts == {0: 4}


def test_a_worker_that_comes_back_draws_new_gradients():
    c = started(Rennala(2, 5))
    give(c, 0, count=2)
    c.left(0)
    assert c.joined(0) == [Compute(0, Job(2, round=1, first=2, limit=3))]
    assert c.delivered(0, job=1, first=2, count=1) == []


def test_a_cancelled_worker_rests_until_the_round_needs_it():
    c = started(Rennala(2, 5))
    assert c.cancelled(0) == [Cancel(0, 1)]
    assert c.delivered(0, job=1, first=0, count=1) == []
    assert c.left(1) == [Compute(0, Job(2, round=1, first=0, limit=5))]
    assert started(Malenia(2, 2)).cancelled(0) == [Cancel(0, 1), Compute(0, Job(2, 1, 0, None))]


def test_a_worker_is_dropped_at_its_fifth_failure_in_a_row():
    c = started(Rennala(2, 5))
    for index in range(1, 5):
        assert c.failed(0, c.job_of(0).id, 1, not_finite=True)[0].job.first == index
    assert c.failed(0, c.job_of(0).id, 1) == [Drop(0)]


def test_the_run_diverges_when_nobody_has_a_finite_gradient():
    c = started(Malenia(2, 2))
    assert c.failed(0, 1, 1, not_finite=True) != [Diverged()]
    assert c.failed(1, 1, 1, not_finite=True) == [Diverged()]


def test_async_shrinks_the_step_of_a_gradient_older_than_n_steps():
    c = started(Async(2, 1, delay_adaptive=True))
    assert [step_in(give(c, 0)).factor for _ in range(8)] == [1] * 8
    assert step_in(give(c, 1)) == Step(9, (Draws(1, 1, 0, 1),), {1: 1.0}, factor=2 / 8)


def test_picky_drops_a_gradient_from_too_far_away():
    c = started(Picky(2, 1, max_distance=1.0), lambda round: c.round - round)
    give(c, 0)
    give(c, 0)
    assert give(c, 1) == [Compute(1, Job(4, round=3, first=0, limit=1))]


def test_ringmaster_restarts_a_worker_as_its_delay_reaches_the_limit():
    c = started(Ringmaster(2, 1, max_delay=2))
    assert [command.worker for command in give(c, 0)[2:]] == [0]
    assert c.job_of(1).round == 1
    give(c, 0)
    assert c.job_of(1).round == 3


def test_a_worker_whose_sum_is_on_its_way_is_not_asked_for_it_again_and_again():
    c = coordinator_for(Rennala(1, 2), 1, None, late=1)
    c.joined(0)
    c.start()
    assert c.finished(0, 1, 2) == [Upload(0, 1)]
    assert c.came_to_nothing(0) == [Upload(0, 1)]  # it may have answered an older request
    assert c.came_to_nothing(0, spent=1) == []
    assert step_in(give(c, 0, count=2)).counts == {0: 2}
