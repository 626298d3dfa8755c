"""The screening of hydrants, against a fire in every hour."""

import numpy as np

from nightflow.datasets.source import Source
from nightflow.tasks.lib.hydraulics.conditions import Fire
from nightflow.tasks.lib.hydraulics.engine import Engine
from nightflow.tasks.lib.trials.fire import FireTrial
from nightflow.tasks.lib.trials.hydrants import FireFlows, Hydrants
from nightflow.tasks.prepare.ingest.reading import read_model

# At night the thin pipe feeds J alone, and the main's check valve is shut.
TWO_FEEDS = """
[JUNCTIONS]
J 0 16 DAY
[RESERVOIRS]
HIGH 40
LOW 39
[PIPES]
THIN HIGH J 1000 50 100 0 OPEN
MAIN LOW J 1000 {main_mm} 100 0 CV
[PATTERNS]
DAY 0.005 1 1 0.005
[TIMES]
Duration 24:00
Hydraulic Timestep 1:00
Pattern Timestep 6:00
[OPTIONS]
Units LPS
[END]
"""


def test_a_fire_that_draws_a_shut_valve_open_clears_no_hour_in_which_it_is_open():
    reference, narrowed = (
        read_model(Source("town.inp", TWO_FEEDS.format(main_mm=main_mm).encode())).model
        for main_mm in (300, 150)
    )
    node = reference.network.node_index["J"]
    flows = FireFlows((0.016,), 14.0, 6, np.where(reference.network.is_customer, 0.016, 0))
    with FireTrial(reference, flows) as trial, Engine(narrowed.text, narrowed.network) as engine:
        plan = Hydrants(engine)
        short = [
            hour
            for hour in plan.hours
            if plan.burn(Fire(node, 0.016, hour * 3600)).residual_m < trial.least_m
        ]
        failed = [test.fire for test in trial.tests(plan) if test.spare_m < 0]
    assert short == list(range(6, 18))
    assert failed == [Fire(node, 0.016, 6 * 3600)]
