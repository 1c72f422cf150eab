"""tensorboard/: a view of the logs. It is written afresh when a run resumes, so no step repeats."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter

from rennala_core.folder import files
from rennala_core.folder.records import Row, Scores

_SHARES = 100  # workers that get a curve


class TensorBoard:
    def __init__(self, folder: Path, workers: int) -> None:
        self._began = (folder / files.START).stat().st_mtime
        self._workers = range(min(workers, _SHARES))
        self._given: Counter[int] = Counter()  # since the last round that was written
        folder = folder / files.TENSORBOARD
        folder.mkdir(exist_ok=True)
        # A TensorBoard that is open moves on to a later name, but only if its file still exists.
        old = sorted(folder.glob("events.out.tfevents.*.rennala"))
        number = int(old[-1].name.split(".")[-2]) + 1 if old else int(self._began)
        for path in old:
            path.write_bytes(b"")
        self._writer = RecordWriter((folder / f"events.out.tfevents.{number}.rennala").open("wb"))
        self._writer.write(
            Event(wall_time=self._began, file_version="brain.Event:2").SerializeToString()
        )
        start = Event(wall_time=self._began, session_log=SessionLog(status=SessionLog.START))
        self._writer.write(start.SerializeToString())  # at which it forgets what it has read

    def add(self, record: Row | Scores) -> None:
        if isinstance(record, Scores):
            return self._write(*record)
        self._given.update(record["counts"])
        self._given.update(record["late"])
        if record["round"] % max(1, record["round"] // 1000):
            return None
        total, predicted = self._given.total(), record["predicted"]
        values: dict[str, float | None] = {
            "train_loss": record["train_loss"],
            "time/over_predicted": record["time"] / predicted if predicted else None,
            "time/seconds": record["time"],
            **{f"share/worker_{worker}": self._given[worker] / total for worker in self._workers},
        }
        self._given.clear()
        return self._write(record["round"], record["time"], values)

    def flush(self) -> None:
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()

    def _write(self, round: int, time: float, values: Mapping[str, float | None]) -> None:
        event = Event(wall_time=self._began + time, step=round)
        for tag, value in values.items():
            if value is not None:
                event.summary.value.add(tag=tag, simple_value=value)
        self._writer.write(event.SerializeToString())
