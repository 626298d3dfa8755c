"""Sequential linear programming with a trust region, on the times at which pumps switch.

Each step linearises EPANET's day around the present timetable (`response.py`), and a linear program moves
every switch by no more than the trust region (`proposal.py`). Broken rules are charged as exact penalties,
whose weight grows while they fail to fall.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from enum import Enum

import numpy as np

from nightflow.tasks.lib.pump_scheduling.problem import Evaluation, SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.proposal import Proposal, StepOptions
from nightflow.tasks.lib.pump_scheduling.pruning import pruned
from nightflow.tasks.lib.pump_scheduling.response import ProbeCache
from nightflow.tasks.lib.pump_scheduling.timetable import HOUR_MIN, Timetable

SETTLING_MIN = (20, 15, 10, 6, 4, 2, 1)  # the trust region of each step
# Further steps, for as long as nothing is valid.
_MENDING_MIN = (10, 10, 5, 20, 10, 5, 60, 60, 30, 15, 8, 4, 2)
_POLISHING_MIN = (4, 3, 2, 1)
_CORRECTING_MIN = (4, 2, 1)  # on the whole model, for what its skeleton got wrong
_FRESH_FOR_MIN = 90  # probes are made anew once switches may have moved this far
_RETRIES = 3  # of one program, mended by what its last timetable showed
_SLACK_SHARE = 0.03  # of the problem's scale: how much worse a step of an hour may turn out, and be kept
_PENALTY_GROWTH = 2.5  # of the penalties, after each step that fails to halve them
_MOST_PENALTY_WEIGHT = 256.0
_SOFT_WEIGHT = 6.0  # of the penalty of a candidate that will do


class DescentMode(Enum):
    CHEAP = "cheap"  # penalties stay mild, so that steps can cut corners
    VALID = "valid"  # penalties grow for as long as they fail to fall
    FIRST_VALID = "first valid"  # likewise, and the first valid candidate ends the walk


def _standing(candidate: Evaluation) -> tuple[bool, float]:
    return not candidate.valid, candidate.penalty + (candidate.cost if candidate.valid else 0)


class TimetableDescent:
    def __init__(self, problem: SchedulingProblem) -> None:
        self.problem = problem
        self._memory = ProbeCache.of(problem)
        self._stale_min = np.inf  # how far switches may have moved since the probes were made

    def roam(self, timetable: Timetable, trust_regions_min: Iterable[int], terms: StepOptions) -> Evaluation:
        """Take a step of each trust region in turn, and return the candidate of least cost and penalty."""
        self._stale_min = np.inf
        return min(
            self._walk(timetable, trust_regions_min, terms, DescentMode.CHEAP),
            key=lambda candidate: candidate.cost + candidate.penalty,
        )

    def settle(
        self,
        timetable: Timetable,
        trust_regions_min: Sequence[int],
        terms: StepOptions,
        will_do: Callable[[Evaluation], bool] = lambda _: False,
    ) -> Evaluation:
        """The best valid candidate near a timetable, or else the least faulty.

        A faulty one that `will_do` is not mended, which can cost most of its saving.
        """
        problem, self._stale_min = self.problem, np.inf
        if not problem.rough and len(trust_regions_min) > 1 and problem.simulator.has_skeleton:
            with problem.roughly():
                timetable = self._settled(timetable, trust_regions_min, terms, will_do).timetable
            trust_regions_min = _CORRECTING_MIN
        return self._settled(timetable, trust_regions_min, terms, will_do)

    def corrected(self, timetable: Timetable, terms: StepOptions) -> Evaluation:
        """Settle on the whole model a timetable that was settled on the skeleton."""
        self._stale_min = np.inf
        return self._settled(timetable, _CORRECTING_MIN, terms, lambda _: False)

    def _settled(
        self,
        timetable: Timetable,
        trust_regions_min: Sequence[int],
        terms: StepOptions,
        will_do: Callable[[Evaluation], bool],
    ) -> Evaluation:
        best = min(
            self._walk(pruned(self.problem, timetable), trust_regions_min, terms, DescentMode.VALID),
            key=lambda one: (
                (0, one.cost + _SOFT_WEIGHT * one.penalty) if will_do(one) else (1, *_standing(one))
            ),
        )
        if best.valid or not np.isfinite(best.cost) or will_do(best):
            return best
        best = min(
            self._walk(best.timetable, _MENDING_MIN, replace(terms, mending=True), DescentMode.FIRST_VALID),
            key=_standing,
        )
        if best.valid and trust_regions_min:  # mending overdoes it
            best = min(self._walk(best.timetable, _POLISHING_MIN, terms, DescentMode.VALID), key=_standing)
        return best

    def _walk(
        self, timetable: Timetable, trust_regions_min: Iterable[int], terms: StepOptions, goal: DescentMode
    ) -> Iterator[Evaluation]:
        problem, mending = self.problem, goal is DescentMode.FIRST_VALID
        current = problem.judge(timetable, terms.both_steps, terms.cap_kw)
        yield current
        penalty_weight, trusted_min = _PENALTY_GROWTH**2 if mending else 1.0, np.inf
        for wanted_min in trust_regions_min:
            if not np.isfinite(current.cost):
                return
            trust_region_min = int(wanted_min if mending else min(wanted_min, trusted_min))
            if self._stale_min >= _FRESH_FOR_MIN:
                self._memory.forget(slopes_too=self._stale_min == np.inf)
                self._stale_min = 0
            self._stale_min += trust_region_min
            candidate = self._step(current, trust_region_min, terms, penalty_weight)
            if candidate is current and current.penalty == 0 and trust_region_min <= SETTLING_MIN[-2]:
                return
            yield candidate
            if mending and candidate.valid:
                return
            stubborn = candidate.penalty > current.penalty / 2 > 0
            # A step's errors are mended by the next, so only one that goes badly wrong is taken back.
            slack = _SLACK_SHARE * problem.scale * trust_region_min / HOUR_MIN
            if (
                candidate.cost + penalty_weight * candidate.penalty
                <= current.cost + penalty_weight * current.penalty + slack
            ):
                current, trusted_min = candidate, trusted_min * 1.5
            else:
                trusted_min = max(trust_region_min / 2, 1)
                self._stale_min += _FRESH_FOR_MIN / 2
            if stubborn and goal is not DescentMode.CHEAP:
                penalty_weight = min(penalty_weight * _PENALTY_GROWTH, _MOST_PENALTY_WEIGHT)

    def _step(
        self, current: Evaluation, trust_region_min: int, terms: StepOptions, penalty_weight: float
    ) -> Evaluation:
        proposal = Proposal(self.problem, current, self._memory, trust_region_min, terms, penalty_weight)
        candidates: list[Evaluation] = []
        for _ in range(1 + _RETRIES):
            timetable = proposal.timetable()
            self.problem.programs += 1
            if any(np.array_equal(timetable, known.timetable) for known in (current, *candidates)):
                break
            candidates.append(self.problem.judge(timetable, terms.both_steps, terms.cap_kw))
            if candidates[-1].penalty == 0 or not proposal.learn(candidates[-1]):
                break
        return min(
            candidates,
            key=lambda candidate: candidate.cost + penalty_weight * candidate.penalty,
            default=current,
        )
