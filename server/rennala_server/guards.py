"""Checks on a gradient's header, made before any memory is set aside for it."""

from rennala_core.arrays import Array
from rennala_core.coordinator.commands import Job
from rennala_proto import rennala_pb2 as pb
from rennala_proto.options import CHUNK_BYTES


def flaw_in(header: pb.Header, job: Job, run: str, point: Array, narrow: bool) -> str | None:
    """What is wrong with gradients that claim to be of the worker's current job."""
    gradients, shape = header.gradients, header.shape
    if gradients.run != run:
        return f"it is for run {gradients.run[:40]!r}, and this is run {run!r}"
    if gradients.round != job.round:
        return f"it is for round {gradients.round}, and its job is for round {job.round}"
    sent = pb.Shape.Type.Name(shape.type).lower()
    if sent != (expected := "bfloat16" if narrow else point.dtype.name):
        return f"its type is {sent}, and the run's is {expected}"
    if shape.size != len(point):
        return f"its size is {shape.size:,}, and the model's is {len(point):,}"
    end = gradients.first + gradients.count
    if not gradients.count or end > job.first + (job.limit or 2**31):
        return f"it counts {gradients.count:,} gradients, which its job does not allow"
    if shape.rows > 1 and (
        shape.rows != gradients.count or shape.rows * point.nbytes > CHUNK_BYTES
    ):
        return f"its {shape.rows:,} rows do not match its count, or fill more than a frame"
    return None
