"""A host's state in Prometheus's text format."""

from collections.abc import Iterator, Mapping
from itertools import accumulate

import attrs
from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

from kimfd.meter import BUCKETS, SUM, Series
from kimfd.ops.monitor import State

# By the first word of their series: the help text, then the labels.
_COUNTERS = {
    "connection_attempts": ("By what became of them.", "port", "outcome"),
    "mails": ("What became of mails, for each recipient.", "event"),
    "bytes": ("Of mails and HTTP bodies.", "port", "direction"),
    "refusals": ("Of handshakes, commands, mails and requests.", "port", "cause"),
    "ocsp_checks": ("Certificates whose status was wanted.", "outcome"),
    "directory_calls": ("Searches, reads and changes.", "outcome"),
    "trace_dropped": ("Events that were left out of the message trace.",),
    "cpu_seconds": ("Of all workers.",),
}
_HISTOGRAMS = {
    "request": ("From a handshake's or request's start to its answer.", "port", "operation"),
    "relay": ("From a mail's arrival to its hand-over.",),
    "ocsp": ("Of OCSP queries.",),
    "directory": ("Of calls to the directory.",),
    "reactor_lag": ("How late a timer runs.",),
}


def exposition(state: State) -> bytes:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Fixed([*_gauges(state), *_counted(state.totals)]))
    return generate_latest(registry)


def below(totals: Mapping[Series, float], *start: str) -> dict[Series, float]:
    """The series that begin with `start`, without it."""
    size = len(start)
    return {series[size:]: n for series, n in sorted(totals.items()) if series[:size] == start}


def _counted(totals: Mapping[Series, float]) -> Iterator[Metric]:
    for name, (text, *labels) in _COUNTERS.items():
        counter = CounterMetricFamily(f"kimfd_{name}", text, labels=labels)
        for values, count in below(totals, name).items():
            counter.add_metric(values, count)
        yield counter
    for name, (text, *labels) in _HISTOGRAMS.items():
        histogram = HistogramMetricFamily(f"kimfd_{name}_seconds", text, labels=labels)
        found = below(totals, name)
        for values in (series[:-1] for series in found if series[-1] == SUM):
            counts = accumulate(found.get((*values, bucket), 0) for bucket in BUCKETS)
            histogram.add_metric(
                values, list(zip(BUCKETS, counts, strict=True)), found[*values, SUM]
            )
        yield histogram


def _gauges(state: State) -> Iterator[Metric]:
    answered = int(state.clock_offset is not None) if state.checks_clock else None
    for name, text, value in [
        ("ready", "Whether /readyz is content.", int(not state.faults)),
        ("workers", "Those that answer.", state.workers),
        ("workers_wanted", "Those that are configured.", state.workers_wanted),
        ("memory_bytes", "Resident, of all workers.", state.memory or None),
        ("queue_mails", "Mails that wait for other providers.", state.queued),
        ("queue_oldest_timestamp_seconds", "When the oldest of them arrived.", state.oldest_queued),
        ("disk_free_bytes", "Room for mail.", state.free_space),
        ("ntp_reachable", "Whether an NTP server has answered lately.", answered),
        ("ntp_offset_seconds", "By how much our clock is behind.", state.clock_offset),
    ]:
        if value is not None:
            yield GaugeMetricFamily(f"kimfd_{name}", text, value)
    yield _labelled("connections", "Open connections.", "port", state.connections)
    yield _labelled(
        "trust_list_expiry_timestamp_seconds", "Its NextUpdate.", "verifier", state.trust_lists
    )
    yield _labelled(
        "certificate_expiry_timestamp_seconds", "Of the host's own.", "key", state.certificates
    )


def _labelled(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    gauge = GaugeMetricFamily(f"kimfd_{name}", text, labels=[label])
    for key, value in values.items():
        gauge.add_metric([key], value)
    return gauge


@attrs.frozen(eq=False)
class _Fixed:
    families: list[Metric]

    def collect(self) -> list[Metric]:
        return self.families
