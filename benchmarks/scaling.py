"""How the simulator's and the predictor's cost grows: `python benchmarks/scaling.py`."""

import tempfile
import time
import tracemalloc

import rennala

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


def cost_of_a_round(workers, decay):
    short, long = (seconds(simulate, workers=workers, rounds=k, decay=decay) for k in (50, 350))
    return (long - short) / 300


if __name__ == "__main__":
    simulate(experiment(rounds=1))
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
        few, many = cost_of_a_round(100, decay), cost_of_a_round(10_000, decay)
        print(
            f"a simulated round, decay {decay}: {few * 1e3:.2f} ms at 100 workers, "
            f"{many * 1e3:.2f} ms at 10,000 (×{many / few:.2f})"
        )
    never = seconds(rennala.predict, rounds=1_000_000, batch_size=10**9, power=ENDS)
    print(f"a million rounds that never end, 1,000 workers: {never:.3f} s")
