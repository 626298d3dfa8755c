"""Make a timetable hold in the trials, by constraint generation.

The timetable is adapted to safety margins and guarded by tank levels, and the result is tried. Each failure
adds a margin or restricts a guard (`diagnosis.py`), and the timetable is adapted again.
"""

from collections import Counter
from dataclasses import dataclass

from nightflow.datasets.config.search import Search
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.criteria import Violation
from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.progress import LOGGER, progress
from nightflow.tasks.lib.pump_scheduling import switching
from nightflow.tasks.lib.pump_scheduling.descent import SETTLING_MIN, TimetableDescent
from nightflow.tasks.lib.pump_scheduling.diagnosis import Diagnosis
from nightflow.tasks.lib.pump_scheduling.guarding import (
    Tube,
    fill_rates_m_s,
    guarded,
    tanks_to_watch,
    tube_of,
)
from nightflow.tasks.lib.pump_scheduling.level_controls import controls_in, with_controls
from nightflow.tasks.lib.pump_scheduling.margins import SafetyMargins
from nightflow.tasks.lib.pump_scheduling.problem import Evaluation, SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.proposal import StepOptions
from nightflow.tasks.lib.pump_scheduling.timetable import Timetable, timetable_of
from nightflow.tasks.lib.trials.running import TrialResult, TrialRunner

_ADAPTING_MIN = (40, 30, *SETTLING_MIN)  # the trust region of each step
_REPAIRING_MIN = (10, 10, 4)
_MENDINGS = 2
_HOPELESS_TRIALS = 5  # that fail, less one for every two rounds
_RESTART = Search(effort=0.25)
# A pump that hydrants need in this many more hours has little to gain, and its own levels serve them best.
_MOST_FIRE_HOURS = 3
_LEAST_PERIOD_MIN = 20
MANY_PUMPS = 20  # with more, a step is dear, and the timetable is only ever repaired


@dataclass(frozen=True, eq=False)
class Attempt:
    """Unless it `held`, `plan` is the one that came nearest, and the rest says why it failed."""

    plan: Plan
    held: bool
    blame: Counter[int]  # by pump of the problem
    violation: Violation | None = None
    failures: float = float("inf")  # trials, with the modelled day counting for all of them


def hold(
    problem: SchedulingProblem,
    start: Plan,
    runner: TrialRunner,
    rounds: int,
    repairing: bool = False,
    patient: bool = True,
) -> Attempt:
    """From the day that `start` gives. With `repairing`, its timetable moves no further than it has to.

    Unless it is `patient`, it gives up early on a timetable that goes on failing in many trials.
    """
    study, descent = problem.study, TimetableDescent(problem)
    margins, small_steps = SafetyMargins(problem), repairing or len(problem.units) > MANY_PUMPS
    restart = patient and not small_steps
    candidate = _adapted(
        descent, margins, timetable_of(study.solve(start), problem.units), small_steps, restart
    )
    nearest = Attempt(start, False, Counter())
    if not candidate.day.complete:
        return nearest
    rates_m_s = fill_rates_m_s(problem, candidate)
    tubes = _first_tubes(problem, start, rates_m_s)
    history: list[list[str]] = []
    failed: list[TrialResult] = []
    for number in range(1, rounds + 1):
        progress(f"trials, round {number} of at most {rounds}")
        plan = problem.plan_of(candidate.timetable)
        if problem.by_levels:
            plan = with_controls(
                problem.plan, problem.network, problem.units, guarded(problem, candidate, tubes, rates_m_s)
            )
        day = study.solve(plan)
        if broken := study.criteria.violations(day):
            if not nearest.violation and day.complete:  # no round has come as far as the trials
                diagnosis = Diagnosis(problem, candidate, margins, tubes, rates_m_s)
                diagnosis.learn([TrialResult("the modelled day", broken, days=(day,))])
                nearest = Attempt(start, False, diagnosis.blame, broken[0])
            break
        failed = _failures(runner, plan, {one.name for one in failed})
        if not failed:
            usable = problem.is_workable(candidate.timetable) and not problem.limits.forbidden_runs(day)
            return Attempt(plan, True, Counter(), failures=0) if usable else nearest
        diagnosis = Diagnosis(problem, candidate, margins, tubes, rates_m_s)
        diagnosis.learn(failed)
        needed = Counter(unit for unit, hours in diagnosis.fire_hours.items() if hours >= _MOST_FIRE_HOURS)
        if not repairing and 0 < len(needed) < len(problem.units):
            return Attempt(plan, False, needed, failed[-1].violations[0], len(failed))
        history.append([one.violations[0].message for one in failed])
        LOGGER.debug("round %d fails: %s", number, history[-1])
        if history.count(history[-1]) > 2:  # the lessons change nothing
            break
        if len(failed) <= nearest.failures:
            nearest = Attempt(plan, False, diagnosis.blame, failed[0].violations[0], len(failed))
        if not patient and number >= 2 and len(failed) > _HOPELESS_TRIALS - number // 2:
            break
        if diagnosis.timetable_must_change and number < rounds:
            candidate = _adapted(descent, margins, candidate.timetable, small_steps, restart)
            if not candidate.day.complete:
                break
    return nearest


def _failures(runner: TrialRunner, plan: Plan, failed_before: set[str]) -> list[TrialResult]:
    """The trials that fail. While any of those that failed before still does, the others are left out."""
    again = [bounds for bounds in runner.bounds if bounds.trial.name in failed_before]
    failed = [one for one in runner.days(plan, among=again) if one.violations]
    rest = [bounds for bounds in runner.bounds if bounds not in again and not failed]
    failed += [one for one in runner.days(plan, among=rest) if one.violations]
    if rest or not failed or "fire" in failed_before:
        failed += [one for one in [runner.fires(plan, every_hour=True)] if one.violations]
    return failed


def _first_tubes(problem: SchedulingProblem, start: Plan, rates_m_s: Floats) -> list[Tube]:
    """What an earlier search learnt about a pump is read back from its controls."""
    tubes = []
    tank_ids = [problem.network.node_ids[tank] for tank in problem.network.tanks]
    for at, control in enumerate(controls_in(start, problem.network, problem.units)):
        tanks = tanks_to_watch(problem, rates_m_s, at) if problem.by_levels else []
        tubes.append(
            tube_of(control, tanks[0], tank_ids) if tanks and control else Tube(tanks[0] if tanks else None)
        )
    return tubes


def _adapted(
    descent: TimetableDescent, margins: SafetyMargins, timetable: Timetable, small_steps: bool, restart: bool
) -> Evaluation:
    """The timetable within the margins, if possible with no switch a few minutes from the day's ends."""
    problem, candidate = descent.problem, _within_margins(descent, margins, timetable, small_steps, restart)
    for unit in range(len(problem.units)) if candidate.valid and not small_steps else ():
        for edge in (slice(None, _LEAST_PERIOD_MIN), slice(None, -_LEAST_PERIOD_MIN - 1, -1)):
            tidied = candidate.timetable.copy()
            speeds = tidied[edge, unit]
            if (speeds > 0).any() and not speeds.all():
                speeds[:] = speeds[-1]
                if (other := problem.judge(tidied)).valid:
                    candidate = other
    return candidate


def _within_margins(
    descent: TimetableDescent, margins: SafetyMargins, timetable: Timetable, small_steps: bool, restart: bool
) -> Evaluation:
    """The timetable within the margins, or within as much of them as can be had.

    With `restart`, one that cannot be mended gives way to a new search.
    """
    problem = descent.problem
    margins.apply()
    if (standing := problem.judge(timetable)).valid or not standing.day.complete:
        return standing
    options = StepOptions(spare_starts=0, cap_kw=problem.held_peak_kw(standing))

    candidate = descent.approach(timetable, _REPAIRING_MIN if small_steps else _ADAPTING_MIN, options)
    for attempt in range(_MENDINGS):
        if not candidate.day.complete:
            break
        margins.ease_to(candidate.day)
        margins.apply()
        if margins.will_do(candidate := descent.mended(candidate.timetable, options, margins.will_do)):
            break
        if restart and not attempt:
            # Too much was asked at once. The model's own operation is valid, and so a safer start.
            candidate = min(
                candidate, switching.schedule(problem, _RESTART, None)[0], key=lambda one: one.rank
            )
    return candidate
