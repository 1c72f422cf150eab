import asyncio

import pytest

from rennala_proto import rennala_pb2 as pb
from rennala_server.members.ranks import Ranks


@pytest.mark.parametrize(("size", "joiners_rank"), [(4, 2), (2, 0)])
async def test_a_joiner_leaves_a_launchers_ranks_alone_if_there_are_spares(size, joiners_rank):
    ranks = Ranks(size)
    ranks.keep_before(2)
    joiner = await ranks.claim(pb.Hello(identity="joiner"), None, asyncio.Event())
    own = await ranks.claim(pb.Hello(identity="own", rank=1, insist=True), None, asyncio.Event())
    assert (joiner.worker, own.worker) == (joiners_rank, 1)
