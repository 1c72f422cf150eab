"""Comparing systems on a noisy host: they take turns, each frozen while another runs.

The host's speed drifts by a fifth within a minute, and short turns give each system the same share
of that. Each of a system's processes calls `use_own_clock`, and one writes that clock's time to the
`stamps` file as each round begins.
"""

import mmap
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from workloads import unwind_on_sigterm

TURN = 0.5  # seconds
WARM_UP = 3  # rounds


def use_own_clock(stamps):
    """Makes `time.monotonic` stand still while this system is frozen.

    Otherwise whatever it does by the clock, such as a checkpoint, would come too often.
    """
    frozen_for = _seconds_frozen(Path(stamps))

    def monotonic():
        while True:
            before, now = frozen_for[0], time.clock_gettime(time.CLOCK_MONOTONIC)
            if before == frozen_for[0]:
                return now - before

    time.monotonic = monotonic


def _seconds_frozen(stamps):
    """One float, which a system's processes share with this one."""
    with stamps.with_suffix(".frozen").open("a+b") as file:
        file.truncate(8)
        return memoryview(mmap.mmap(file.fileno(), 8)).cast("d")


class System:
    def __init__(self, command, stamps, env=None):
        self._stamps, self._log = stamps, stamps.with_suffix(".log")
        self._frozen_for = _seconds_frozen(stamps)
        stamps.touch()
        with self._log.open("w") as log:
            self._root = psutil.Popen(command, env=env, stdout=log, stderr=subprocess.STDOUT)
        self._frozen, self._frozen_at, self._untimed = [], None, None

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
        self._frozen_at = time.monotonic()

    def take_turn(self):
        self._untimed = self._untimed or len(self.rounds())
        self._frozen_for[0] += time.monotonic() - self._frozen_at
        for process in self._frozen:
            process.resume()
        time.sleep(TURN)
        self.freeze()

    def rate(self):
        """Of the whole rounds in its turns."""
        first, *others = self.rounds()[self._untimed :]
        return len(others) / (others[-1] - first)


def rates(starters, seconds):
    """Each system's rounds a second, over that many seconds of its own."""
    unwind_on_sigterm()  # or frozen processes would stay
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
