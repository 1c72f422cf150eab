"""Each built-in algorithm's real time over its modelled time: `algorithms.py [NAME …]`.

Three workers have powers 4:2:1, which are scaled so that a round takes about a quarter of a second.
Two methods plan from the times that they measure, so a real run may follow another plan than the
modelled one. Those are also run with their constants given.
"""

import sys
import tempfile

import rennala
from rennala_core.methods.algorithm import BUILT_IN

ROUND = 0.25  # seconds
ROUNDS = 30


def experiment(name, scale, is_told):
    powers = [scale * share for share in (4, 2.1, 1.1)]
    told = {
        "mindflayer": {"limit": [2 / power for power in powers], "chance": 1},
        "shadowheart": {"compute": [1 / power for power in powers], "send": 0.01 / scale},
    }
    args = told[name] if is_told else {"rows": 200} if name == "freya" else {}
    document = {
        "rounds": ROUNDS,
        "problem": {"data": "digits"},
        "method": {"name": name, "batch_size": 8, "args": args},
        "workers": [{"power": power} for power in powers],
    }
    return rennala.load(document)


def measure(name, is_told=False):
    scale = rennala.predict(experiment(name, 1, is_told)).times[-1] / (ROUNDS * ROUND)
    with tempfile.TemporaryDirectory() as folder:
        summary = rennala.run(experiment(name, scale, is_told), folder, report=False).summary
    ratio, seconds = summary["time"] / summary["modelled"], summary["modelled"] / ROUNDS
    label = name + ", told" * is_told
    print(f"{label:18} {ratio:.3f}, with rounds of {seconds * 1e3:.0f} ms", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or BUILT_IN:
        measure(name)
        if name in ("mindflayer", "shadowheart"):
            measure(name, is_told=True)
