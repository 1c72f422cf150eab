"""What travels in a header beside a worker's gradients."""

import math

from rennala_core.arrays import Array
from rennala_core.coordinator.commands import Stint
from rennala_core.learning.accumulators import Delivery
from rennala_core.problems.gradient import Tally
from rennala_proto import rennala_pb2 as pb


def describe(delivery: Delivery, header: pb.Gradients) -> None:
    if any(not math.isnan(tally.loss) or tally.counted for tally in delivery.tallies):
        for loss, size, counted, untouched in delivery.tallies:
            header.tallies.add(loss=loss, count=size, counted=counted, untouched=untouched)
    header.trail.extend(pb.Stint(**stint._asdict()) for stint in delivery.trail)


def delivery_of(header: pb.Gradients, rows: Array) -> Delivery:
    tallies = [Tally(t.loss, t.count, t.counted, frozenset(t.untouched)) for t in header.tallies]
    tallies = tallies or [Tally(size=header.count / len(rows))] * len(rows)
    return Delivery(rows, tallies, trail_in(header))


def trail_in(header: pb.Gradients) -> tuple[Stint, ...]:
    return tuple(Stint(s.life, s.number, s.round, s.first, s.steps) for s in header.trail)
