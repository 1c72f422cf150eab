"""A long run under chaos, watching the server: `python benchmarks/soak.py [SECONDS]`."""

import json
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from subprocess import run

import psutil

import rennala


def server_process():
    return next((p for p in psutil.Process().children() if p.cmdline()[-1:] == ["server"]), None)


def main(seconds):
    document = {
        "rounds": 10_000_000,
        "max_time": seconds,
        "problem": {"kind": "quadratic", "dimension": 1000, "noise": 0.1},
        "method": {"batch_size": 16, "update": "momentum", "step_size": 0.01},
        "workers": [{"count": 4, "power": 200, "decay": 0.5}],
        "chaos": {"every": 2, "duration": 1},
    }
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:
        running, samples = pool.submit(rennala.run, rennala.load(document), folder), []
        time.sleep(10)
        server, until = server_process(), time.monotonic() + seconds - 10
        while time.monotonic() < until:
            samples.append((server.memory_info().rss / 1e6, server.num_fds()))
            time.sleep(1)
        summary = running.result().summary
        events = map(json.loads, Path(folder, "events.jsonl").read_text().splitlines())
        faults = Counter(event["kind"] for event in events if event["event"] == "fault")
        print(f"{summary['rounds']:,} rounds, {faults.total()} faults: {dict(faults)}")
        print(f"measured over modelled: {summary['time'] / summary['modelled']:.3f}")
        for fifth in range(5):
            memory, files = zip(
                *samples[fifth * len(samples) // 5 :][: len(samples) // 5], strict=True
            )
            print(
                f"fifth {fifth + 1}: {median(memory):.1f} MB, {median(files):.0f} open files",
                flush=True,
            )
        run([sys.executable, "-m", "rennala", "verify", folder], check=True)


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 600)
