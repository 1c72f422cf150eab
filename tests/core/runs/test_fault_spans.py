"""Which fault each event begins or ends."""

import math

from rennala_core.folder.records import Event
from rennala_core.runs.fault_spans import FaultLog


def fault(time, kind, name="fault", worker=0, **keys):
    return Event(time, name, worker, kind, **keys)


def spans(*events):
    return [(each.worker, each.kind, each.start, each.end) for each in FaultLog(events).faults]


def test_two_faults_of_one_kind_keep_their_own_ends():
    outer, inner = ({"kind": "freeze", "began": at} for at in (1, 2))
    events = fault(1, **outer), fault(2, **inner), fault(3, name="heal", **inner)
    assert spans(*events, fault(9, name="heal", **outer)) == [
        (0, "freeze", 1, 9),
        (0, "freeze", 2, 3),
    ]


def test_a_new_supervisor_ends_all_but_a_scheduled_delay():
    delay = {"kind": "delay", "began": 1}
    events = fault(1, **delay), fault(2, "partition"), fault(3, "delay", live=True, began=3)
    assert spans(*events, Event(5, "reset", 0), fault(5.1, **delay)) == [
        (0, "delay", 1, math.inf),
        (0, "partition", 2, 5),
        (0, "delay", 3, 5),
    ]


def test_a_resume_forgets_the_faults_of_the_rounds_that_it_does_again():
    events = fault(1, "partition"), fault(4, "freeze", worker=1), Event(3, "resume")
    assert spans(*events, Event(3, "reset", 0), Event(3, "reset", 1)) == [(0, "partition", 1, 3)]


def test_a_fault_of_the_servers_link_counts_once():
    events = [
        fault(time, "partition", name, worker, shared=True, began=1)
        for time, name in [(1, "fault"), (2, "heal")]
        for worker in range(3)
    ]
    assert spans(*events) == [("server", "partition", 1, 2)]


def test_a_spare_rank_is_away_only_after_it_has_left():
    events = Event(0, "join", 0), Event(5, "join", 7), Event(6, "leave", 7)
    away = [(each.worker, each.start, each.end) for each in FaultLog(events, listed=2).until(9)]
    assert away == [(1, 0, 9), (7, 6, 9)]
