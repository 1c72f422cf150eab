"""Serves Prometheus metrics from the latest status, so that a scrape never touches the run."""

import json
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.samples import Sample

from rennala_core.errors import InputError, RunError
from rennala_core.folder import files
from rennala_proto import rennala_pb2 as pb
from rennala_proto.address import Address


class Metrics(Collector):
    """An HTTP server for scrapes, in a thread of its own.

    It keeps the highest value of each counter in the run folder, to be read again on a resume.
    """

    def __init__(self, address: Address, folder: Path) -> None:
        self._status: pb.RunStatus | None = None
        self._path = folder / files.COUNTERS
        self._lock = threading.Lock()
        self._highest: dict[str, float] = {}
        with suppress(OSError, ValueError, TypeError, LookupError, AttributeError):
            stored = json.loads(self._path.read_bytes())["highest"]
            self._highest = {name: float(value) for name, value in stored.items()}
        registry = CollectorRegistry()
        registry.register(self)
        try:
            self._http, _ = start_http_server(address.port, address.host, registry)
        except OSError as error:
            raise InputError(
                f"cannot serve metrics on {address}: {error.strerror}; choose another --metrics"
            ) from None
        self.address = address._replace(port=self._http.server_port)

    def show(self, status: pb.RunStatus) -> None:
        """Serves this status to every scrape from now on."""
        self._status = status

    def collect(self) -> Iterator[Metric]:
        """Yields the metrics for one scrape. No counter ever falls.

        A resume goes back to a checkpoint, where the counts were lower. Prometheus would take that
        fall for a restart from 0, and count the whole run again. So a counter stays at the highest
        value that was ever served, until the run passes that value.
        """
        if self._status is None:
            return
        families = list(self._families(self._status))
        with self._lock:
            for family in (family for family in families if family.type == "counter"):
                family.samples = list(map(self._never_lower, family.samples))
            with suppress(RunError):
                text = files.to_json({"format": 1, "highest": self._highest})
                files.replace_text(self._path, text)
        yield from families

    def _never_lower(self, sample: Sample) -> Sample:
        key = " ".join([sample.name, *sample.labels.values()])
        self._highest[key] = max(sample.value, self._highest.get(key, 0.0))
        return sample._replace(value=self._highest[key])

    def _families(self, status: pb.RunStatus) -> Iterator[Metric]:
        yield CounterMetricFamily("rennala_rounds", "Rounds that have ended.", status.round)
        yield GaugeMetricFamily("rennala_time_seconds", "The run's clock.", status.time)
        if status.HasField("lag"):
            text = "Measured less predicted end of the last recorded round."
            yield GaugeMetricFamily("rennala_lag_seconds", text, status.lag)
        if "loss" in status.metrics:
            yield GaugeMetricFamily("rennala_loss", "The last evaluation.", status.metrics["loss"])
        if status.HasField("train_loss"):
            text = "The mean loss of the gradients in the last round."
            yield GaugeMetricFamily("rennala_train_loss", text, status.train_loss)
        scores = GaugeMetricFamily("rennala_metric", "The last evaluation.", labels=["name"])
        for name, value in status.metrics.items():
            scores.add_metric([name], value)
        yield scores
        for kind, name, text, field in (
            (CounterMetricFamily, "gradients_used", "Gradients used in a step.", "gradients"),
            (CounterMetricFamily, "gradients_dropped", "Gradients computed in vain.", "dropped"),
            (CounterMetricFamily, "gradients_computed", "Gradients finished.", "computed"),
            (CounterMetricFamily, "bytes_sent", "Bytes of its gradients.", "bytes_sent"),
            (CounterMetricFamily, "bytes_received", "Bytes of its points.", "bytes_received"),
            (GaugeMetricFamily, "worker_connected", "1 if the worker is present.", "connected"),
        ):
            family = kind(f"rennala_{name}", text, labels=["worker"])
            for worker in status.workers:
                family.add_metric([str(worker.id)], float(getattr(worker, field)))
            yield family
        for field, text in ("silent", "Since it was last heard."), ("round_trip", "Of a probe."):
            gauge = GaugeMetricFamily(f"rennala_worker_{field}_seconds", text, labels=["worker"])
            for worker in (each for each in status.workers if each.HasField(field)):
                gauge.add_metric([str(worker.id)], getattr(worker, field))
            yield gauge
        faults = GaugeMetricFamily(
            "rennala_worker_fault", "1 while in force.", labels=["worker", "kind"]
        )
        for worker in status.workers:
            for name in worker.faults:
                faults.add_metric([str(worker.id), name], 1)
        yield faults
