"""What grpc.aio costs by itself: one message each way for each worker, with no checks and no logs.

It is told each worker's quota, so it is a yardstick for the machine, and not a parameter server.
"""

import asyncio
import multiprocessing
import struct
import time

import grpc
import numpy as np
import uvloop
from common import SETTING, STEP_SIZE, finish, local_sum

ADDRESS = "127.0.0.1:8081"  # in a network namespace of its own
OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", -1)]


async def work(worker):
    async with grpc.aio.insecure_channel(ADDRESS, OPTIONS) as channel:
        call = channel.stream_stream("/bare/Work")(wait_for_ready=True)
        async for message in call:
            x, (epoch,) = (
                np.frombuffer(message, np.float32, offset=8),
                struct.unpack_from("d", message),
            )
            await call.write(local_sum(SETTING, worker, x, epoch).tobytes())


def worker_main(worker):
    uvloop.run(work(worker))


async def serve():
    streams, done, size = asyncio.Queue(), asyncio.Event(), len(SETTING["powers"])

    async def hold(_, context):
        streams.put_nowait(context)
        await done.wait()

    async def exchange(context, message):
        await context.write(message)
        return np.frombuffer(await context.read(), np.float32)

    handlers = {"Work": grpc.stream_stream_rpc_method_handler(hold)}
    server = grpc.aio.server(
        handlers=[grpc.method_handlers_generic_handler("bare", handlers)], options=OPTIONS
    )
    server.add_insecure_port(ADDRESS)
    await server.start()
    for worker in range(size):
        multiprocessing.get_context("spawn").Process(
            target=worker_main, args=(worker,), daemon=True
        ).start()
    contexts = [await streams.get() for _ in range(size)]
    x, epoch = np.zeros(SETTING["parameters"], np.float32), time.monotonic()
    for _ in range(SETTING["rounds"]):
        message = struct.pack("d", epoch) + x.tobytes()
        totals = await asyncio.gather(*(exchange(context, message) for context in contexts))
        x = x - STEP_SIZE / SETTING["batch_size"] * sum(totals)
    finish(SETTING, x, time.monotonic() - epoch)
    done.set()
    await server.stop(1)


if __name__ == "__main__":
    uvloop.run(serve())
