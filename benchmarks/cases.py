"""What the benchmarks share: their networks, and a process of its own for each measurement."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import psutil

from nightflow.datasets.config.loading import load_config, parse_settings
from nightflow.datasets.config.whole import Config
from nightflow.datasets.examples import EXAMPLES, wntr_networks
from nightflow.datasets.source import Source, read_source
from nightflow.tasks.lib.hydraulics.study import Study
from nightflow.tasks.prepare.ingest.reading import read_model
from nightflow.tasks.prepare.leakage.typical import typical_day

TARGETS = Path(__file__).parent / "targets"
_TOWNS = "Net1,Net3,van_zyl,modena,ky4,c_town,l_town,Net6,bwsn2"
Row = dict[str, object]


def find(name: str, public: Path) -> Path | None:
    files = (folder / f"{name}.inp" for folder in (EXAMPLES, wntr_networks(), public))
    return next((file for file in files if file.exists()), None)


def towns() -> list[str]:
    """The cases of whole runs."""
    return os.environ.get("NIGHTFLOW_CASES", _TOWNS).split(",")


def study_of(network: Path | Source, *settings: str, target: str | None = None) -> tuple[Study, Config]:
    """The typical day of a file, and its config. Settings are as `--set` takes them; trials start off."""
    config = load_config(
        target and TARGETS / f"{target}.toml", parse_settings(["trials.enabled=false", *settings])
    )
    model = read_model(network if isinstance(network, Source) else read_source(network)).model
    typical = typical_day(model, config.leakage, config.tariff, config.service.required_pressure_m)
    return Study.of(typical.model, config.service, config.pumps.max_starts, config.trials), config


def apart(function: Callable[..., Row], *arguments: object) -> Row:
    """So that a case's peak memory is its own."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        row = pool.submit(function, *arguments).result()
    print(row, file=sys.stderr, flush=True)
    return row


def processor_s() -> float:
    """Of this process and of the lanes that it has ended."""
    return sum(os.times()[:4])


def peak_mb() -> int:
    if sys.platform == "win32":
        return round(psutil.Process().memory_info().peak_wset / 1e6)
    import resource

    return round(
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    )
