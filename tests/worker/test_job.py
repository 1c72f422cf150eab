"""Which job of a new connection may take over the work of the old one."""

import numpy as np
import pytest

from rennala_proto import rennala_pb2 as pb
from rennala_worker.job import Job


@pytest.mark.parametrize(
    ("old_limit", "new", "goes_on"),
    [
        (5, {"round": 3, "first": 2, "limit": 3}, True),
        (0, {"round": 3, "first": 2}, True),
        (5, {"round": 4, "first": 2, "limit": 3}, False),
        (5, {"round": 3, "first": 1, "limit": 4}, False),  # a delivery was lost
        (5, {"round": 3, "first": 2, "limit": 4}, False),  # one was refused, and is owed again
        (2, {"round": 3, "first": 2, "limit": 1}, False),
    ],
)
def test_work_goes_on_only_if_the_new_job_is_what_was_left(old_limit, new, goes_on):
    job = Job(pb.Compute(job=7, round=3, limit=old_limit), np.zeros(1), 0.0, sent=2)
    assert job.becomes(pb.Compute(job=8, **new)) == goes_on
    assert job.order.job == (8 if goes_on else 7)
