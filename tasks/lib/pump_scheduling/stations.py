"""Which pumps work together, and which can stand in for one another."""

from itertools import permutations

import networkx as nx
import numpy as np

from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.network import Network
from nightflow.tasks.lib.pump_scheduling.scheduled_pumps import ScheduledPump


def group_in_stations(between: list[tuple[int, ...]], stored: set[int]) -> list[list[int]]:
    """Pumps between the same two zones, and those in series with them through a zone without storage.

    `between` has the zone that each pump draws on and the one that it feeds. `stored` are those with storage.
    """
    graph = nx.empty_graph(len(between))
    for (one, (start, end)), (other, ends) in permutations(enumerate(between), 2):
        if ends == (start, end) or (end == ends[0] != start and end not in stored):
            graph.add_edge(one, other)
    return sorted(sorted(station) for station in nx.connected_components(graph))


def are_twins(network: Network, tariff: Floats, one: ScheduledPump, other: ScheduledPump) -> bool:
    """Whether two pumps have the same speeds, curve and prices. `tariff` is [minute, pump]."""
    curves = network.head_curves
    return (
        (one.usual_speed, one.speed_range) == (other.usual_speed, other.speed_range)
        and len(curves[one.pump]) > 0
        and np.array_equal(curves[one.pump], curves[other.pump])
        and np.array_equal(tariff[:, one.pump], tariff[:, other.pump])
    )
