"""Comparing systems on a noisy host: they take turns, each frozen while another runs.

The host's speed drifts by a fifth within a minute, and short turns give each system the same share
of that. A system writes a line to its `stamps` file as each round begins, with the monotonic time.
"""

import signal
import subprocess
import time
from contextlib import ExitStack, suppress

import psutil

TURN = 0.5  # seconds
WARM_UP = 3  # rounds


class System:
    def __init__(self, command, stamps, env=None):
        self._stamps, self._log, self._turns = stamps, stamps.with_suffix(".log"), []
        stamps.touch()
        with self._log.open("w") as log:
            self._root = psutil.Popen(command, env=env, stdout=log, stderr=subprocess.STDOUT)
        self._frozen = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(psutil.NoSuchProcess):
            self.freeze()
        for process in self._frozen:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self._root.wait()

    def rounds(self):
        assert self._root.poll() is None, self._log.read_text()[-3000:]
        return [float(line) for line in self._stamps.read_text().split("\n")[:-1]]

    def freeze(self):
        self._frozen = self._frozen or [self._root, *self._root.children(recursive=True)]
        for process in self._frozen:
            process.suspend()

    def take_turn(self):
        began = time.monotonic()
        for process in self._frozen:
            process.resume()
        time.sleep(TURN)
        self.freeze()
        self._turns.append((began, time.monotonic()))

    def rate(self):
        """Whole rounds, over the time that it had for them."""
        first, *others = (stamp for stamp in self.rounds() if stamp > self._turns[0][0])
        had = (min(end, others[-1]) - max(began, first) for began, end in self._turns)
        return len(others) / sum(max(0, seconds) for seconds in had)


def rates(starters, seconds):
    """Each system's rounds a second, over that many seconds of its own."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # or frozen processes would stay
    with ExitStack() as stack:
        systems = [stack.enter_context(start()) for start in starters]
        cold = list(systems)
        while cold:
            time.sleep(0.1)
            for system in [each for each in cold if len(each.rounds()) > WARM_UP]:
                system.freeze()
                cold.remove(system)
        for _ in range(round(seconds / TURN)):
            for system in systems:
                system.take_turn()
        return [system.rate() for system in systems]
