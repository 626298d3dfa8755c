"""Sequential linear programming with a trust region, on the times at which pumps switch.

Each step linearises EPANET's day around the present timetable (`response.py`), and a linear program moves
every switch by no more than the trust region (`proposal.py`). Broken rules are charged as exact penalties,
whose weight grows while they fail to fall.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from enum import Enum

import numpy as np

from nightflow.tasks.lib.pump_scheduling.faults import spoilt_stations, stations_at_fault
from nightflow.tasks.lib.pump_scheduling.problem import Evaluation, SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.proposal import Proposal, StepOptions
from nightflow.tasks.lib.pump_scheduling.pruning import pruned
from nightflow.tasks.lib.pump_scheduling.response import ProbeCache
from nightflow.tasks.lib.pump_scheduling.timetable import HOUR_MIN, Timetable

SETTLING_MIN = (20, 15, 10, 6, 4, 2, 1)  # the trust region of each step
# Further steps, for as long as nothing is valid.
_MENDING_MIN = (5, 5, 10, 10, 20, 10, 5)
_LAST_MENDING_MIN = (60, 60, 30, 30, 15, 8, 4, 2)
_POLISHING_MIN = (4, 3, 2, 1)
_CORRECTING_MIN = (4, 2, 1)  # on the whole model, for what its skeleton got wrong
_FRESH_FOR_MIN = 90  # probes are made anew once switches may have moved this far
_RETRIES = 3  # of one program, mended by what its last timetable showed
_SLIGHT_SHARE, _SLIGHT_MIN = 0.002, 10  # a penalty under this share of the scale is mended in short steps
_SLACK_SHARE = 0.03  # of the problem's scale: how much worse a step of an hour may turn out, and be kept
_PENALTY_GROWTH = 2.5  # of the penalties, after each step that fails to halve them
_MOST_PENALTY_WEIGHT = 256.0
_OVERDONE_SHARE = 5e-4  # of the problem's scale: mending that costs more is partly taken back
_SOFT_WEIGHT = 6.0  # of the penalty of a candidate that is yet to be mended


class DescentMode(Enum):
    CHEAP = "cheap"  # penalties stay mild, so that steps can cut corners
    VALID = "valid"  # penalties grow for as long as they fail to fall
    FIRST_VALID = "first valid"  # likewise but from higher, for a caller that stops at the first valid one


def _standing(candidate: Evaluation) -> tuple[bool, float]:
    return not candidate.valid, candidate.penalty + (candidate.cost if candidate.valid else 0)


class TimetableDescent:
    """`fallback` is a valid timetable, or nearly. A station that cannot be mended goes back to it."""

    def __init__(self, problem: SchedulingProblem, fallback: Timetable | None = None) -> None:
        self.problem, self.fallback = problem, fallback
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
        self, timetable: Timetable, trust_regions_min: Sequence[int], terms: StepOptions
    ) -> Evaluation:
        """The best valid candidate near a timetable, or else the least faulty."""
        problem = self.problem
        if problem.rough or not trust_regions_min or not problem.simulator.has_skeleton:
            self._stale_min = np.inf
            return self._settled(timetable, trust_regions_min, terms)
        return self._settled(
            self.approach(timetable, trust_regions_min, terms).timetable, _CORRECTING_MIN, terms
        )

    def approach(
        self, timetable: Timetable, trust_regions_min: Sequence[int], terms: StepOptions
    ) -> Evaluation:
        """Settle on the skeleton, but leave what faults remain: to mend them can cost most of the saving."""
        self._stale_min = np.inf
        with self.problem.roughly():
            walk = self._walk(pruned(self.problem, timetable), trust_regions_min, terms, DescentMode.VALID)
            return min(walk, key=lambda one: one.cost + _SOFT_WEIGHT * one.penalty)

    def corrected(self, timetable: Timetable, terms: StepOptions) -> Evaluation:
        """Settle on the whole model a timetable that was settled on the skeleton."""
        if (standing := self.problem.judge(timetable, cap_kw=terms.cap_kw)).valid:
            return standing
        return self._settled(timetable, _CORRECTING_MIN, terms)

    def mended(
        self, timetable: Timetable, terms: StepOptions, will_do: Callable[[Evaluation], bool] | None = None
    ) -> Evaluation:
        """The first candidate that is valid or `will_do`, by the least changes; or else the least faulty."""
        best = None
        self._memory.room_m.clear()
        for candidate in self._mendings(timetable, replace(terms, mending=True)):
            if candidate.valid or (will_do and will_do(candidate)):
                return candidate
            best = min(best or candidate, candidate, key=_standing)
        assert best
        return best

    def _mendings(self, timetable: Timetable, terms: StepOptions) -> Iterator[Evaluation]:
        """Short steps, then the same with the stations at fault set back, and last steps of an hour."""
        problem, met = self.problem, []
        for met_now in self._walk(timetable, _MENDING_MIN, terms, DescentMode.FIRST_VALID):
            met.append(met_now)
            yield met_now
        nearest = min(met, key=_standing)
        if self.fallback is not None and nearest.day.complete:
            feeding = [unit for station in stations_at_fault(problem, nearest, True) for unit in station]
            if len(feeding) < len(problem.units):
                back = nearest.timetable.copy()
                back[:, feeding] = self.fallback[:, feeding]
                yield from self._walk(pruned(problem, back), _MENDING_MIN, terms, DescentMode.FIRST_VALID)
        yield from self._walk(nearest.timetable, _LAST_MENDING_MIN, terms, DescentMode.FIRST_VALID)

    def _settled(
        self, timetable: Timetable, trust_regions_min: Sequence[int], terms: StepOptions
    ) -> Evaluation:
        timetable = pruned(self.problem, timetable)
        best = min(self._walk(timetable, trust_regions_min, terms, DescentMode.VALID), key=_standing)
        if best.valid or not np.isfinite(best.cost):
            return best
        faulty, best = best, self.mended(best.timetable, terms)
        lost = (best.cost - faulty.cost) / self.problem.scale
        if best.valid and trust_regions_min and lost > _OVERDONE_SHARE:
            again_min = (30, *SETTLING_MIN) if lost > 10 * _OVERDONE_SHARE else _POLISHING_MIN
            walk = list(self._walk(best.timetable, again_min, terms, DescentMode.VALID))
            if not walk[-1].valid and walk[-1].cost < best.cost - 10 * _OVERDONE_SHARE * self.problem.scale:
                walk.append(self.mended(walk[-1].timetable, terms))
            best = min(walk, key=_standing)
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
            if mending and problem.has_many_stations and current.penalty < _SLIGHT_SHARE * problem.scale:
                trust_region_min = min(trust_region_min, _SLIGHT_MIN)
            if self._stale_min >= _FRESH_FOR_MIN:
                self._memory.forget()
                self._stale_min = 0
            self._stale_min += trust_region_min
            candidate = self._step(current, trust_region_min, terms, penalty_weight)
            if candidate is current and current.penalty == 0 and trust_region_min <= SETTLING_MIN[-2]:
                return
            yield candidate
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
        problem = self.problem
        proposal = Proposal(problem, current, self._memory, trust_region_min, terms, penalty_weight)
        candidates: list[Evaluation] = []
        for _ in range(1 + (1 if problem.has_many_stations else _RETRIES)):
            timetable = proposal.timetable()
            problem.programs += 1
            if any(np.array_equal(timetable, known.timetable) for known in (current, *candidates)):
                break
            candidates.append(problem.judge(timetable, terms.both_steps, terms.cap_kw))
            if candidates[-1].penalty == 0 or not proposal.learn(candidates[-1]):
                break
        if candidates and 0 < (last := candidates[-1]).penalty < np.inf:
            # One station's mishap need not cost all the others their step.
            spoilt = [unit for station in spoilt_stations(problem, last.day, current.day) for unit in station]
            timetable = last.timetable.copy()
            timetable[:, spoilt] = current.timetable[:, spoilt]
            if not any(np.array_equal(timetable, known.timetable) for known in (current, last)):
                candidates.append(problem.judge(timetable, terms.both_steps, terms.cap_kw))
        return min(
            candidates,
            key=lambda candidate: candidate.cost + penalty_weight * candidate.penalty,
            default=current,
        )
