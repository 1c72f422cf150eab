"""What travels in a header beside a worker's gradients."""

import math

from rennala_core.problems.gradient import Tally
from rennala_proto import rennala_pb2 as pb


def put_tallies(tallies: list[Tally], header: pb.Gradients) -> None:
    if any(not math.isnan(tally.loss) or tally.counted for tally in tallies):
        for loss, size, counted, untouched in tallies:
            header.tallies.add(loss=loss, count=size, counted=counted, untouched=untouched)


def tallies_in(header: pb.Gradients, rows: int) -> list[Tally]:
    sent = [Tally(t.loss, t.count, t.counted, frozenset(t.untouched)) for t in header.tallies]
    return sent or [Tally(size=header.count / rows)] * rows
