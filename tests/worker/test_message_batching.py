import pytest

from rennala_proto import rennala_pb2 as pb
from rennala_worker.message_batching import Batching


def after(trips):
    """The rest, and for how long after its point was issued the last job holds its gradients."""
    batching = Batching()
    for issued, trip in enumerate(trips):
        held = batching.until(pb.Compute(issued=issued, quiet=0.1), issued + trip) - issued
    return batching.rest, held


@pytest.mark.parametrize(("trip", "held"), [(0.0005, 0.1005), (0.05, 0.102)])
def test_a_steady_link_is_not_taken_for_a_crowd_however_long_it_is(trip, held):
    assert after([trip] * 100) == pytest.approx((0.003, held), abs=1e-6)


def test_points_that_queue_lengthen_the_rest_up_to_a_bound_and_only_for_a_while():
    crowded = [0.0005] + [0.005] * 100
    assert after(crowded) == pytest.approx((0.015, 0.105), abs=1e-6)
    assert after([0.0005] + [1.0] * 100) == pytest.approx((0.015, 0.114), abs=1e-6)
    assert after(crowded + [0.0005] * 100) == pytest.approx((0.003, 0.1005), abs=1e-6)
