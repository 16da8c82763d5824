"""What Prometheus would scrape."""

from prometheus_client import CollectorRegistry

from midaslink.transport import Collector


def registered():
    registry, collector = CollectorRegistry(), Collector()
    registry.register(collector)
    return registry, collector


def samples(registry):
    found = (sample for family in registry.collect() for sample in family.samples)
    return {(each.name, *each.labels.values()): each.value for each in found}


def of_paths(found):
    return {key: value for key, value in found.items() if key[0].startswith("midaslink_path")}
