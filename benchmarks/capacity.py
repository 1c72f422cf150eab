"""The server's CPU time and memory: `python benchmarks/capacity.py [cpu] [memory] [narrow]`."""

import json
import re
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import psutil
import tomli_w

import rennala
from workloads import Workload, experiment_of, run, spread

LOAD = Path(__file__).with_name("load.py")


@contextmanager
def loaded_server(document):
    """Yields the server's process, and a function that waits for a round."""
    size, factory = len(document["workers"]), document["problem"]["factory"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "e.toml").write_text(tomli_w.dumps(document | {"rounds": 10**6}))
        command = [sys.executable, "-m", "rennala", "server", "e.toml", "--listen=:0", "--out=out"]
        server = psutil.Popen(
            command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        )
        address = re.search(r"listening on (\S+)", server.stderr.readline())[1]
        counts = filter(None, (size // 2, size - size // 2))
        loads = [subprocess.Popen([sys.executable, LOAD, address, str(n), factory]) for n in counts]

        def reach(number):
            while (
                len(lines := Path(folder, "out", "record.jsonl").read_text().split("\n")) <= number
            ):
                assert all(process.poll() is None for process in (server, *loads))
                time.sleep(0.02)
            return [json.loads(line) for line in lines[:-1]]

        try:
            yield server, reach
        finally:
            for process in server, *loads:
                process.kill()
                process.wait()


def cpu():
    print("workers of power 2, S = n, 1,000 parameters: the server's CPU time for a round")
    for size in 64, 128, 256, 512:
        with loaded_server(experiment_of(Workload([2] * size, size, 1_000, 0, 0))) as (
            server,
            reach,
        ):
            first, before = len(reach(4)), sum(server.cpu_times()[:2])
            rounds, after = reach(first + 16), sum(server.cpu_times()[:2])
            heard = {used[0] for entry in rounds[first:] for used in entry["used"]}
        each = (after - before) / (len(rounds) - first)
        print(
            f"  {size:4} workers, {len(heard):4} heard: "
            f"{each * 1e3:6.1f} ms, {each / size * 1e6:.0f} µs a worker",
            flush=True,
        )


def peak_bytes(server):
    return 1024 * int(
        re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{server.pid}/status").read_text())[1]
    )


def peaks(workers, batch_size, parameters, name, checks):
    document = experiment_of(Workload([4] * workers, batch_size, parameters, 0, 0))
    document["method"]["name"] = name
    with loaded_server(document) as (server, reach):
        return [reach(number) and peak_bytes(server) for number in checks]


def memory():
    print("a 100 MB model: the server's peak above idle, in models, after 4 and 12 rounds")
    (idle,) = peaks(2, 2, 10, "rennala", [2])
    for name, workers, batch_size in (
        ("rennala", 1, 1),
        ("rennala", 4, 4),
        ("rennala", 4, 16),
        ("malenia", 4, 4),
        ("malenia", 4, 16),
        ("malenia", 8, 16),
    ):
        found = [
            (peak - idle) / 1e8 for peak in peaks(workers, batch_size, 25_000_000, name, [4, 12])
        ]
        print(
            f"  {name} n={workers} S={batch_size:<3} "
            f"{found[0]:.1f} {found[1]:.1f}  (limit {workers + 6})",
            flush=True,
        )
    summary, _ = run(experiment_of(Workload([1], 1, 250_000_000, 3, 0)))
    print(f"a 1 GB model, one worker: {summary['rounds']} rounds in {summary['time']:.1f} s")


def narrow():
    print("two workers on 10 MB/s links, a 4 MB model: seconds a round")
    document = experiment_of(Workload([40, 40], 8, 1_000_000, 4, 0))
    for worker in document["workers"]:
        worker["link"] = {"bandwidth": 1e7}
    for precision in "full", "bfloat16":
        setting = {"method.precision": precision}
        seconds = [run(document, setting)[0]["time"] / 4 for _ in range(3)]
        demo, _ = run(Path(rennala.__file__).with_name("demo.toml"), setting)
        print(
            f"  {precision:9}{spread(seconds)}; demo accuracy {demo['metrics']['accuracy']:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("cpu", "memory", "narrow"):
        {"cpu": cpu, "memory": memory, "narrow": narrow}[part]()
