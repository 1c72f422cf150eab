"""Prometheus metrics, served from the latest status so that a scrape never touches the run."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rennala_core.errors import InputError
from rennala_proto import rennala_pb2 as pb
from rennala_proto.address import Address


class Metrics(Collector):
    def __init__(self, address: Address) -> None:
        self.status = pb.RunStatus()
        registry = CollectorRegistry()
        registry.register(self)
        try:
            self._http, _ = start_http_server(address.port, address.host, registry)
        except OSError as error:
            raise InputError(
                f"cannot serve metrics on {address}: {error.strerror}; choose another --metrics"
            ) from None
        self.address = address._replace(port=self._http.server_port)

    def collect(self) -> Iterator[Metric]:
        status = self.status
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
            (CounterMetricFamily, "bytes_sent", "Bytes that the worker sent.", "bytes_sent"),
            (CounterMetricFamily, "bytes_received", "Bytes that it received.", "bytes_received"),
            (GaugeMetricFamily, "worker_connected", "1 if the worker is present.", "connected"),
        ):
            family = kind(f"rennala_{name}", text, labels=["worker"])
            for worker in status.workers:
                family.add_metric([str(worker.id)], float(getattr(worker, field)))
            yield family
