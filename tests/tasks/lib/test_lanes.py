import os
import sys

import psutil
import pytest

from nightflow.tasks.lib import lanes
from nightflow.tasks.lib.lanes import in_lanes

forking = pytest.mark.skipif(sys.platform != "linux", reason="lanes are processes only on Linux")


@pytest.mark.parametrize("forks", [lanes.FORKS, False])
def test_results_come_in_the_order_of_the_items(forks, monkeypatch):
    monkeypatch.setattr(lanes, "FORKS", forks)
    assert in_lanes(lambda item: item**2, range(11), lanes=3) == [item**2 for item in range(11)]
    assert in_lanes(abs, []) == []


@forking
def test_a_lane_sees_only_what_its_own_items_left():
    seen = []
    assert in_lanes(lambda item: seen.append(item) or list(seen), range(4), lanes=2) == [
        [0],
        [1],
        [0, 2],
        [1, 3],
    ]


@forking
def test_a_shared_object_comes_back_as_itself():
    shared = [1]
    assert all(one is shared for one in in_lanes(lambda _: shared, range(2), [shared]))


@pytest.mark.parametrize("items", [(1, 0), (0, 1)])
def test_an_error_in_any_lane_is_raised_and_leaves_no_process(items):
    before = set(psutil.Process().children())
    with pytest.raises(ZeroDivisionError):
        in_lanes(lambda item: 1 / item, items)
    assert set(psutil.Process().children()) <= before


@forking
def test_a_lane_that_dies_is_a_fault_that_is_retried():
    with pytest.raises(ChildProcessError, match="memory ran out"):
        in_lanes(lambda item: item and os._exit(1), range(2))
