"""What the event loop may touch while the compute thread moves a job with no lock held."""

from collections import deque
from types import SimpleNamespace

import numpy as np

from rennala_proto import rennala_pb2 as pb
from rennala_worker.job_driver import JobDriver


def test_a_moving_job_is_left_alone_and_the_request_is_kept():
    driver, trimmed = JobDriver(late=False, overlap=True), []
    problem = SimpleNamespace(remarks=deque())
    driver.adopt(SimpleNamespace(problem=problem, recorded=lambda *stint: trimmed.append(stint)))
    driver.begin(pb.Compute(job=1, round=1, sums=True), np.zeros(3), 0.0)
    job = driver.state.current
    driver.state.finished(job)
    driver.state.released(job)
    job.is_moving = True
    driver.ask(pb.Upload(job=1, recorded=pb.Stint(life=1, number=2)))
    assert driver.take_upload() is None and not trimmed and driver.state.has_upload
    job.is_moving = False
    driver.ask(pb.Upload(job=1, recorded=pb.Stint(life=1, number=3)))
    assert trimmed == [(1, 3)]
