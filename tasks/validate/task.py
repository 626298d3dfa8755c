from __future__ import annotations

from typing import TYPE_CHECKING

from nightflow.tasks.task import Stage

if TYPE_CHECKING:
    from nightflow.tasks.hydraulics.model import Model
    from nightflow.tasks.validate.checks import Validation


@Stage
def validate(file: str, model: Model, timeout_s: float) -> Validation:
    from nightflow.tasks.validate.checks import validate_model

    return validate_model(file, model, timeout_s)
