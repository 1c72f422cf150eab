"""The CPU seconds that a bare grpc.aio server spends on each of N workers in a round."""

import asyncio
import subprocess
import sys
import time

import grpc
import numpy as np

from rennala.processes.runtime import run_loop

OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
ADMIT_ALL = [
    ("grpc.server.max_pending_requests", 100_000),
    ("grpc.server.max_pending_requests_hard_limit", 100_000),
    ("grpc.server_max_unrequested_time_in_server", 600),
]
ROUNDS = 8


async def work(address):
    async with grpc.aio.insecure_channel(address, OPTIONS) as channel:
        call = channel.stream_stream("/bare/Work")(wait_for_ready=True)
        async for message in call:
            await asyncio.sleep(0.5)
            await call.write(message)


async def hold(address, count):
    async with asyncio.TaskGroup() as group:
        for _ in range(count):
            group.create_task(work(address))
            await asyncio.sleep(0.002)


async def serve(size):
    streams = asyncio.Queue()

    async def keep(_, context):
        streams.put_nowait(context)
        await asyncio.Future()

    async def exchange(context, message):
        await context.write(message)
        return np.frombuffer(await context.read(), np.float32)

    handlers = {"Work": grpc.stream_stream_rpc_method_handler(keep)}
    handler = grpc.method_handlers_generic_handler("bare", handlers)
    server = grpc.aio.server(handlers=[handler], options=ADMIT_ALL)
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    await server.start()
    counts = map(len, np.array_split(range(size), max(2, size // 512)))
    loads = [subprocess.Popen([sys.executable, __file__, str(n), address]) for n in counts]
    try:
        contexts, x = [await streams.get() for _ in range(size)], np.zeros(1000, np.float32)
        for round in range(ROUNDS + 2):
            if round == 2:
                began = time.process_time()
            message = x.tobytes()
            x = x - sum(await asyncio.gather(*(exchange(each, message) for each in contexts)))
        print((time.process_time() - began) / ROUNDS / size, flush=True)
    finally:
        for load in loads:
            load.kill()
        await server.stop(0)


if __name__ == "__main__":
    count = int(sys.argv[1])
    run_loop(hold(sys.argv[2], count) if sys.argv[2:] else serve(count))
