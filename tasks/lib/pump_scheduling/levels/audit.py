"""Try searched levels on days that no search has seen.

Levels that were mended until they pass the trials may pass those very days and few others.
"""

from itertools import islice

from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.progress import LOGGER
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.trials.running import TrialRunner, week_saving_share

_DAYS, _MOST_FAILURES = 120, 2


class Audit:
    """For a study with trials. `frail` says that the plan which came in fails it."""

    def __init__(self, problem: SchedulingProblem, runner: TrialRunner) -> None:
        self._problem, self._runner, study = problem, runner, problem.study
        assert study.trials
        self._days = study.trials.further(study.model, study.criteria, _DAYS)
        self.frail = bool(problem.plan.changes) and self._failures(problem.plan) > _MOST_FAILURES

    def score(self, plan: Plan) -> float | None:
        """The share of the week's bill that it saves, less that of the days that fail. None if it fails.

        In place of a frail plan, it need only cost less than the model's own operation.
        """
        problem, study = self._problem, self._problem.study
        day, cost = study.solve(plan), problem.prices.day_cost
        if not (cost(study, day) < cost(study, study.solve(Plan())) if self.frail else problem.saves(day)):
            return None
        saving, failed = week_saving_share(study, plan) or 0.0, self._failures(plan)
        LOGGER.debug("levels that save %.1f%% fail on %d further days", 100 * saving, failed)
        return saving - failed / _DAYS if failed <= _MOST_FAILURES else None

    def _failures(self, plan: Plan) -> int:
        """Counted until there are too many."""
        failed = (one for one in self._runner.days(plan, among=self._days) if one.violations)
        return len(list(islice(failed, _MOST_FAILURES + 1)))
