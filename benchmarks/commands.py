"""Time whole commands, as a user runs them, in a scratch folder with a Prefect home of its own."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

NIGHTFLOW = [sys.executable, "-m", "nightflow.flows.cli"]
_POLL_S = 1.0  # reading what processes share is slow


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_mb: float  # of all its processes together; 0 unless it was watched


@dataclass(frozen=True)
class Bench:
    folder: Path

    def __call__(self, *command: object, watch_memory: bool = False) -> Cost:
        environment = os.environ | {
            "PREFECT_HOME": str(self.folder / "home"),
            "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "120",
        }
        environment.pop("PREFECT_API_URL", None)
        words, started, peak = list(map(str, command)), time.perf_counter(), 0
        with tempfile.TemporaryFile() as said:
            process = psutil.Popen(words, cwd=self.folder, env=environment, stdout=said, stderr=said)
            while watch_memory and process.poll() is None:
                with suppress(psutil.Error):
                    family = process, *process.children(recursive=True)
                    peak = max(peak, sum(map(_held_bytes, family)))
                with suppress(psutil.TimeoutExpired):
                    process.wait(_POLL_S)
            process.communicate()
            cost = Cost(time.perf_counter() - started, peak / 1e6)
            if process.returncode:
                said.seek(0)
                sys.exit(f"{subprocess.list2cmdline(words)} failed:\n{said.read().decode(errors='replace')}")
        print(*words[3:], cost, file=sys.stderr, flush=True)
        return cost

    def best(self, *commands: Sequence[object], watch_memory: bool = False) -> list[Cost]:
        """The quickest of three runs of each. They take turns, so that a slow spell falls on all."""
        rounds = [[self(*command, watch_memory=watch_memory) for command in commands] for _ in range(3)]
        return [min(costs, key=lambda cost: cost.seconds) for costs in zip(*rounds, strict=True)]


def _held_bytes(process: psutil.Process) -> int:
    """Memory that lanes share is counted once, where the system tells."""
    return process.memory_full_info().pss if sys.platform == "linux" else process.memory_info().rss


@contextmanager
def bench() -> Iterator[Bench]:
    with tempfile.TemporaryDirectory() as folder:
        yield Bench(Path(folder))
