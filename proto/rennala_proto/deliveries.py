"""Converts between the core's types and the protobuf headers that travel with tensors.

`pb.Compute` describes the job that comes with a point. `pb.Gradients` describes a worker's upload.
A function named `x_in` reads an x out of a message.
"""

import math

from rennala_core.arrays import Array
from rennala_core.coordinator.commands import Job, Plan, Recorded, Segment, Speculation
from rennala_core.learning.accumulators import Delivery
from rennala_core.learning.assignments import Assignment, BatchAssignment, Cursor, Order
from rennala_core.problems.gradient import LossStats
from rennala_proto import rennala_pb2 as pb


def describe(delivery: Delivery, segments: tuple[Segment, ...], header: pb.Gradients) -> None:
    """Writes a delivery's loss statistics and its log of local steps into the upload's header.

    The statistics are left out if they say nothing, as for a problem that reports no loss.
    """
    if any(
        not math.isnan(stats.loss) or stats.counted or stats.skipped for stats in delivery.row_stats
    ):
        for stats in delivery.row_stats:
            fields = stats._asdict()
            header.row_stats.add(count=fields.pop("size"), **fields)
    header.segments.extend(pb.Segment(**segment._asdict()) for segment in segments)


def delivery_of(header: pb.Gradients, rows: Array) -> Delivery:
    """Returns the delivery that an upload's header and rows make up."""
    # With no statistics, each row gets only its number of gradients.
    if not header.row_stats:
        return Delivery(rows, [LossStats(size=header.count / len(rows))] * len(rows))
    row_stats = [
        LossStats(t.loss, t.count, t.counted, frozenset(t.untouched), t.skipped, t.position)
        for t in header.row_stats
    ]
    return Delivery(rows, row_stats)


def segments_in(header: pb.Gradients) -> tuple[Segment, ...]:
    if not header.segments:  # to iterate over an empty field costs microseconds
        return ()
    return tuple(
        Segment(s.life, s.number, s.round, s.first, s.steps, tuple(s.cuts), s.held, s.unstepped)
        for s in header.segments
    )


def plan_message(plan: Plan) -> pb.Plan:
    """Returns the part of a round's plan that a worker needs."""
    return pb.Plan(**{field.name: getattr(plan, field.name) for field in pb.Plan.DESCRIPTOR.fields})


def job_in(order: pb.Compute) -> Job:
    plan = None
    if order.HasField("plan"):
        sent = order.plan
        plan = Plan(
            batch_size=0,  # this and `down` concern only the server, and are not sent
            up=sent.up,
            down=0.0,
            weight=sent.weight,
            local_batch=sent.local_batch,
            workers=sent.workers,
            used=sent.used,
        )
    return Job(
        order.job,
        order.round,
        order.first,
        order.limit or None,
        plan,
        None,
        order.attempt,
        order.spent,
    )


def speculation_in(order: pb.Compute) -> Speculation | None:
    if not order.HasField("speculation"):
        return None
    return Speculation(order.speculation.size, order.speculation.seconds, order.speculation.rest)


def recorded_in(upload: pb.Upload) -> Recorded | None:
    """Returns how much of the worker's step log the run has recorded, if the request says."""
    if not upload.HasField("recorded"):
        return None
    return Recorded(upload.recorded.life, upload.recorded.number)


def assign(order: pb.Compute, assignment: Assignment) -> None:
    """Writes into a job which samples, or which batches of rows, its gradients must take."""
    if isinstance(assignment, Cursor):
        order.cursor = assignment.first
    else:
        fields = assignment._asdict()
        order.assignment.CopyFrom(pb.BatchAssignment(**fields.pop("order")._asdict(), **fields))


def assignment_in(order: pb.Compute) -> Assignment | None:
    if not order.HasField("assignment"):
        return Cursor(order.cursor) if order.HasField("cursor") else None
    sent = order.assignment
    rows = Order(sent.shard, sent.rows, sent.samples, sent.batches)
    filler = sent.filler if sent.HasField("filler") else None
    return BatchAssignment(
        rows, tuple(sent.listed), sent.rest, sent.stride, sent.end, sent.rounds_done, filler
    )
