"""What the event loop may touch while the compute thread moves a job with no lock held."""

import asyncio

import numpy as np

from rennala_core.codecs.base import Identity
from rennala_core.learning.accumulators import Sum
from rennala_core.network.flow import Window
from rennala_core.problems.gradient import Gradient, LossStats
from rennala_core.spec.exchange import Exchange
from rennala_proto import rennala_pb2 as pb
from rennala_worker.job_driver import JobDriver


async def test_nothing_is_taken_from_a_moving_job_and_the_request_is_kept():
    driver = JobDriver(Exchange(rounds=9, local_json="{}", overlap=True), rank=0)
    has_upload, point = asyncio.Event(), np.zeros(3)
    driver.connect(Window(0.0, colocated=True), has_upload, asyncio.Event())

    def send_point(round):
        driver.begin(pb.Compute(job=1, round=round, sums=True), point, Identity(0, point, 0), 0.0)

    send_point(1)
    job = driver.wait_for_job(after=None)
    driver.start(job, is_spoilt=False)
    driver.accumulate_in(job, Sum(lambda index: Gradient(np.ones(3), LossStats()), None))
    driver.begin_move(job)
    driver.end_move(job)
    job.accumulator.compute(0)
    driver.finished(job, 0.0)
    assert driver.release(job, 0.0)

    send_point(2)
    assert driver.begin_move(job).job.round == 2
    driver.ask(pb.Upload(job=1))
    await has_upload.wait()
    has_upload.clear()
    assert driver.take_upload() is None
    driver.end_move(job)
    await has_upload.wait()
    assert driver.take_upload().rows().tolist() == [[1, 1, 1]]
