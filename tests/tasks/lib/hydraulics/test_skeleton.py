from dataclasses import replace

import numpy as np
import pytest
from studies import WNTR, study_of

from nightflow.tasks.lib.hydraulics.engine import Engine
from nightflow.tasks.lib.hydraulics.skeleton import Skeleton, agree


def skeleton_of(name, links=()):
    model = study_of(WNTR / f"{name}.inp")[0].model
    with Engine(model.text, model.network) as engine:
        return Skeleton.of(model.text, engine, engine.solve(detail=True), links)


@pytest.fixture(scope="module")
def ky4():
    skeleton = skeleton_of("ky4", links=[100])
    with Engine(skeleton.text, skeleton.network) as engine:
        return skeleton, skeleton.as_whole(engine.solve())


def test_a_third_of_the_nodes_give_the_same_day(ky4):
    (skeleton, day), whole = ky4, ky4[0].whole
    assert len(skeleton.network.node_ids) < len(whole.network.node_ids) / 3 and agree(day, whole)
    assert np.abs(day.tank_level_m[-1] - whole.tank_level_m[-1]).max() < 0.05
    assert np.abs(day.mean(day.pressure_m) - whole.mean(whole.pressure_m)).max() < 0.1
    assert day.figures.pump_cost == pytest.approx(whole.figures.pump_cost, rel=0.005)
    assert day.figures.leakage_m3 == pytest.approx(whole.figures.leakage_m3, rel=0.005)


def test_a_pipe_that_is_asked_for_stays(ky4):
    assert ky4[0].whole.network.link_ids[100] in ky4[0].network.link_ids


def test_a_day_whose_tanks_stray_does_not_agree(ky4):
    assert not agree(replace(ky4[1], tank_level_m=ky4[1].tank_level_m + 1), ky4[0].whole)


def test_a_small_model_gets_none():
    assert skeleton_of("Net3") is None
