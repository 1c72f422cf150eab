"""Ringleader ASGD: asynchronous SGD for shards, in which nothing is cancelled or thrown away.

Maranjyan and Richtárik, "Ringleader ASGD: The First Asynchronous SGD with Optimal Time Complexity
under Data Heterogeneity", 2025. This follows the authors' code, in which every worker that arrives
leaves with the current point.

A table has a sum G_i and a count b_i for each worker. The server gathers until every worker has
given a gradient. It then takes n steps on the mean of G_i / b_i, one as each worker next arrives.
What comes from a worker that has had its step goes into the next table. No delay exceeds 2n − 2.
"""

from typing import Any

from rennala import Algorithm


class Ringleader(Algorithm):
    sharded = True

    def __init__(self) -> None:
        self.table: dict[int, tuple[Any, int]] = {}
        self.next_table: dict[int, tuple[Any, int]] = {}
        self.total: Any = 0.0  # Σ G_i / b_i, once the table is full
        self.stepped: set[int] = set()

    def result(self, run: Algorithm.Run, result: Algorithm.Result) -> None:
        worker = result.worker
        table = self.next_table if worker in self.stepped else self.table
        before, count = table.get(worker, (0.0, 0))
        table[worker] = before + result.value, count + 1
        if worker not in self.stepped and len(table) == run.n:
            if self.stepped:
                self.total = self.total + table[worker][0] / (count + 1) - before / count
            else:
                self.total = sum(total / count for total, count in table.values())
            run.step(self.total / run.n)
            self.stepped.add(worker)
        if len(self.stepped) == run.n:
            self.table, self.next_table, self.stepped = self.next_table, {}, set()
        run.send(worker, run.x)
