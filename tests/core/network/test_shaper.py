import random

import pytest

from rennala_core.network.shaper import Shaper
from rennala_core.power.piece import Piece
from rennala_core.power.schedule import Curve, Power

TICK = 1e-3


def by_small_steps(pieces, rate):
    """Each tick's bytes go in equal parts to the connections that have any to send."""
    left, ends, tick = {index: size for index, (_, _, size) in enumerate(pieces)}, {}, 0
    while left:
        heads = {pieces[i][1]: i for i in sorted(left, reverse=True) if pieces[i][0] <= tick * TICK}
        for index in heads.values():
            left[index] -= rate(tick * TICK) * TICK / len(heads)
            if left[index] <= 0:
                ends[index] = (tick + 1) * TICK
                del left[index]
        tick += 1
    return ends


@pytest.mark.parametrize("seed", range(10))
def test_connections_share_a_bandwidth_that_varies_however_late_it_is_asked(seed):
    rng = random.Random(seed)
    pieces = sorted((rng.uniform(0, 3), rng.randrange(3), rng.randint(1, 900)) for _ in range(12))
    shaper = Shaper(Power(Curve([Piece(0, 1000), Piece(1, 0), Piece(2, 3000)])))
    for index, (time, connection, size) in enumerate(pieces):
        shaper.add(connection, size, index, time)
    ends = {index: time for time, index in shaper.take(100)}
    expected = by_small_steps(pieces, lambda t: 1000 if t < 1 else 0 if t < 2 else 3000)
    assert ends == pytest.approx(expected, abs=0.02)


def test_a_closed_connection_leaves_its_share_to_the_others():
    shaper = Shaper(Power.fixed(100))
    shaper.add("a", 1000, "lost", 0)
    shaper.add("b", 150, "kept", 0)
    shaper.drop("a", 1)
    assert shaper.take(100) == [(pytest.approx(2), "kept")]
