"""How the simulator's and the predictor's cost grows: `scaling.py [algorithms | ringmaster]`."""

import sys
import tempfile
import time
import tracemalloc

import rennala
from rennala_core.methods.algorithm import BUILT_IN

SINE = {"kind": "sine", "mean": 1, "amplitude": 0.9, "period": 7}
ENDS = {"kind": "steps", "times": [0, 5], "values": [1, 0]}


def experiment(workers=1000, rounds=1000, batch_size=100, power=1, name="rennala", decay=0.5):
    document = {
        "rounds": rounds,
        "stall_timeout": 1e9,
        "problem": {"kind": "quadratic", "dimension": 1000},
        "method": {"name": name, "batch_size": batch_size, "step_size": 1e-4},
        "workers": [{"count": workers, "power": power, "decay": decay}],
    }
    if name == "freya":  # which needs rows
        document["problem"] = {"data": "digits"}
        document["method"]["args"] = {"rows": 100}
    return rennala.load(document)


def simulate(loaded):
    with tempfile.TemporaryDirectory() as folder:
        return rennala.simulate(loaded, folder, report=False)


def seconds(action, **settings):
    """The best of three, in CPU time."""
    loaded, times = experiment(**settings), []
    for _ in range(3):
        started = time.process_time()
        action(loaded)
        times.append(time.process_time() - started)
    return min(times)


def megabytes(action, **settings):
    tracemalloc.start()
    action(experiment(**settings))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def grow(title, action, key, small=1000, large=10_000, **settings):
    line = f"{title:32} {key} {small:,} → {large:,}:"
    for measure, unit in (seconds, "s"), (megabytes, "MB"):
        before, after = (measure(action, **settings, **{key: size}) for size in (small, large))
        line += f"  {before:.3g} → {after:.3g} {unit} (×{after / before:.1f})"
    print(line, flush=True)


def cost_of_a_round(rounds=300, **settings):
    short, long = (seconds(simulate, rounds=k, **settings) for k in (50, 50 + rounds))
    return (long - short) / rounds


def ringmaster():
    settings = {"name": "ringmaster", "batch_size": 6, "decay": 1}
    few, many = (cost_of_a_round(2000, workers=n, **settings) for n in (100, 6174))
    print(f"a Ringmaster step: {few * 1e3:.2f} ms at 100 workers, {many * 1e3:.2f} ms at 6,174")
    grow("simulate ringmaster", simulate, "rounds", 500, 5000, workers=6174, **settings)


def algorithms():
    """The gradients that were computed are the size of the job."""
    for name in BUILT_IN:
        line = f"{name:12}"
        for workers, rounds in (20, 10), (200, 10), (20, 100):
            settings = {"name": name, "workers": workers, "rounds": rounds, "batch_size": 10}
            summary = simulate(experiment(**settings)).summary
            gradients = sum(each["computed"] for each in summary["workers"])
            took, held = seconds(simulate, **settings), megabytes(simulate, **settings)
            line += f" | {workers} × {rounds}: {gradients:5} gradients {took:.3f} s {held:.1f} MB"
        print(line, flush=True)


def methods():
    grow("simulate rennala", simulate, "workers", rounds=100)
    grow("simulate malenia", simulate, "workers", rounds=2, name="malenia")
    grow("simulate async", simulate, "workers", name="async")
    grow("simulate rennala, S = 10", simulate, "rounds", batch_size=10)
    grow("predict rennala, sine", rennala.predict, "workers", rounds=100, power=SINE)
    grow("predict malenia, sine", rennala.predict, "workers", rounds=3, power=SINE, name="malenia")
    grow("predict rennala, sine", rennala.predict, "rounds", workers=10, power=SINE)
    for title, power in ("constant", 1), ("sine", SINE):
        grow(
            f"predict rennala, {title}",
            rennala.predict,
            "batch_size",
            100,
            10**8,
            workers=10,
            power=power,
        )
    grow(
        "predict rennala, sine",
        rennala.predict,
        "batch_size",
        10**5,
        10**10,
        workers=10,
        power=SINE,
    )
    for decay in 0.5, 0:
        few, many = (cost_of_a_round(workers=n, decay=decay) for n in (100, 10_000))
        print(
            f"a simulated round, decay {decay}: {few * 1e3:.2f} ms at 100 workers, "
            f"{many * 1e3:.2f} ms at 10,000 (×{many / few:.2f})"
        )
    never = seconds(rennala.predict, rounds=1_000_000, batch_size=10**9, power=ENDS)
    print(f"a million rounds that never end, 1,000 workers: {never:.3f} s")


if __name__ == "__main__":
    simulate(experiment(rounds=1))
    for part in methods, ringmaster, algorithms:
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part()
