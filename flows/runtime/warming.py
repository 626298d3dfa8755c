"""Load, beside a run's searches, the slow libraries that its last stages need."""

import functools
import threading
from importlib import import_module

from nightflow.datasets.suites.runner import failures, present


@functools.cache
def load_in_background() -> None:
    def load() -> None:
        failures({"any": [0]}, [present("any", "")])
        import_module("nightflow.tasks.publish.report.page")

    threading.Thread(target=load).start()
