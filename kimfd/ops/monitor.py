"""How a host is doing. Labels come from the configuration alone, never from a peer."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import attrs
from cryptography import x509
from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from kimfd.net.listener import Listener
from kimfd.pki.errors import Refused
from kimfd.pki.tsl.keeper import Keeper
from kimfd.store.errors import StoreError
from kimfd.store.service import Store
from kimfd.store.sql import Transaction


@attrs.frozen
class Monitor:
    store: Store
    listeners: Mapping[str, Listener]
    keepers: Mapping[str, Keeper]
    certificates: Mapping[str, x509.Certificate]
    """By their keys in the configuration."""

    async def faults(self) -> list[str]:
        """Empty while the host can do its work."""
        found = [f"{name}: is closed" for name, each in self.listeners.items() if not each.is_open]
        try:
            await self.store.database.read(lambda tx: tx.one("SELECT 1 FROM blobs LIMIT 1"))
            await self.store.check_room()
        except StoreError as error:
            found.append(f"store: {error}")
        for name, keeper in self.keepers.items():
            try:
                keeper.usable_list()
            except Refused as refusal:
                found.append(f"verifiers.{name}: {refusal}")
        return found

    async def metrics(self) -> bytes:
        ready = not await self.faults()
        families = [GaugeMetricFamily("kimfd_ready", "Whether /readyz is content.", int(ready))]
        with suppress(StoreError):  # kimfd_ready tells of it, and the rest is still worth having
            families += await self.store.database.read(_of_queue)
            free = await self.store.free_space()
            families.append(GaugeMetricFamily("kimfd_disk_free_bytes", "Room for mail.", free))
        registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        registry.register(_Fixed([*families, *self._of_ports(), *self._of_trust()]))
        return generate_latest(registry)

    def _of_ports(self) -> Iterator[Metric]:
        current = GaugeMetricFamily("kimfd_connections", "Open connections.", labels=["port"])
        ended = CounterMetricFamily(
            "kimfd_connection_attempts", "By what became of them.", labels=["port", "outcome"]
        )
        for name, listener in self.listeners.items():
            current.add_metric([name], listener.connections)
            for outcome, count in listener.outcomes.items():
                ended.add_metric([name, outcome], count)
        yield from (current, ended)

    def _of_trust(self) -> Iterator[Metric]:
        lists = GaugeMetricFamily(
            "kimfd_trust_list_expiry_timestamp_seconds", "Its NextUpdate.", labels=["verifier"]
        )
        for name, keeper in self.keepers.items():
            lists.add_metric([name], keeper.state.trust_list.next_update.timestamp())
        own = GaugeMetricFamily(
            "kimfd_certificate_expiry_timestamp_seconds", "Of the host's own.", labels=["key"]
        )
        for key, certificate in self.certificates.items():
            own.add_metric([key], certificate.not_valid_after_utc.timestamp())
        yield from (lists, own)


def _of_queue(tx: Transaction) -> list[GaugeMetricFamily]:
    [(count, oldest)] = tx.all("SELECT count(*), min(arrived_at) FROM queued_mails")
    length = GaugeMetricFamily("kimfd_queue_mails", "Mails that wait for other providers.", count)
    if oldest is None:
        return [length]
    name = "kimfd_queue_oldest_timestamp_seconds"
    return [length, GaugeMetricFamily(name, "When the oldest of them arrived.", oldest)]


@attrs.frozen(eq=False)
class _Fixed:
    families: list[Metric]

    def collect(self) -> list[Metric]:
        return self.families
