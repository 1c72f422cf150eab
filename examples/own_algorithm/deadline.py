import math

import rennala


class Deadline(rennala.Algorithm):
    """Steps on `batch_size` gradients, or on whatever has come after `seconds`."""

    def start(self, run):
        self.total, self.count = 0.0, 0
        run.send(range(run.n), run.x, count=math.inf)
        run.after(self.seconds, "deadline")

    def result(self, run, result):
        self.total, self.count = self.total + result.value, self.count + 1
        if self.count == run.batch_size:
            self.timer(run, "deadline")

    def timer(self, run, tag):
        if self.count:
            run.step(self.total / self.count)
            self.start(run)
        else:
            run.after(self.seconds, tag)
