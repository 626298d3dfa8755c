"""Write how links are operated: schedules as controls, in place of what operated them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

from nightflow.datasets.clock import DAY_S, HOUR_S, duration, wall_clock
from nightflow.datasets.inp.rules import read_rules
from nightflow.datasets.inp.text import InpText, Row, format_row
from nightflow.tasks.lib.hydraulics.feedback import (
    RULE_STEP_S,
    control_line,
    exact_time,
    is_simple,
    rule_lines,
    setting_token,
)
from nightflow.tasks.lib.hydraulics.network import LinkKind, Network, Status
from nightflow.tasks.lib.hydraulics.plan import Closure, Device, Feedback, Plan, Schedule, Steps, Trigger


def write_operation(inp: InpText, network: Network, plan: Plan) -> None:
    taken_over = {schedule.link_id for schedule in plan.of(Schedule)}
    if not taken_over:
        return
    _release(inp, network, plan, taken_over)
    guarded = {feedback.link_id for feedback in plan.of(Feedback)}
    for schedule in plan.of(Schedule):
        kind = network.link_kind[network.link_index[schedule.link_id]]
        steps = schedule.steps
        if steps and kind > LinkKind.PUMP and schedule.link_id in guarded:
            steps = _restated_hourly(steps)
        lines = control_lines(network, schedule.link_id, kind, steps)
        inp.append("CONTROLS", lines, f"schedule of {schedule.link_id}")


def _restated_hourly(steps: Steps) -> Steps:
    """The steps, with the standing setting given again on each hour, which resets a guard."""
    times_s = sorted({*range(0, DAY_S, HOUR_S), *dict(steps)})
    return tuple((now_s, [setting for time_s, setting in steps if time_s <= now_s][-1]) for now_s in times_s)


def write_feedback(inp: InpText, network: Network, plan: Plan, new_links: dict[str, str]) -> None:
    """`new_links` has the id of each device's valve, by the id of its pipe.

    A pipe that [STATUS] shuts reads as a closure. So a bypass that starts the day shut is shut by a control
    at time 0, and its pump is started by one, so that the two agree from whatever state a day begins.
    """
    shut_at_once = [_conditions(one) for one in plan.of(Feedback) if _shuts_an_open_pipe(network, one)]
    for feedback in plan.of(Feedback):
        link_id, kind = _operated(network, plan, feedback, new_links)
        simple = [control_line(network, link_id, kind, one) for one in feedback.triggers if is_simple(one)]
        inp.append("CONTROLS", simple, f"guard of {link_id}")
        if feedback.start_setting is None:
            continue
        if _conditions(feedback) in shut_at_once:
            inp.append("CONTROLS", control_lines(network, link_id, kind, ((0, feedback.start_setting),)))
        if not _shuts_an_open_pipe(network, feedback):
            inp.append(
                "STATUS", [format_row([link_id, setting_token(network, kind, feedback.start_setting)])]
            )
    inp.append("RULES", (rule + "\n" for rule in feedback_rules(network, plan, new_links)), "feedback")
    if any(
        not feedback.triggers or not all(map(is_simple, feedback.triggers)) for feedback in plan.of(Feedback)
    ):
        inp.set_option(
            "TIMES",
            "RULE TIMESTEP",
            duration(
                math.gcd(network.times.rule_step_s, RULE_STEP_S)
                if network.times.rule_step_s < RULE_STEP_S
                else RULE_STEP_S
            ),
        )


def _shuts_an_open_pipe(network: Network, feedback: Feedback) -> bool:
    link = network.link_index[feedback.link_id]
    starts_shut = feedback.start_setting is not None and feedback.start_setting <= 0
    return bool(starts_shut and network.is_pipe[link] and network.initial_status[link] != Status.CLOSED)


def _conditions(feedback: Feedback) -> list[Trigger]:
    return [replace(trigger, setting=0) for trigger in feedback.triggers]


def feedback_rules(network: Network, plan: Plan, new_links: dict[str, str]) -> Iterator[str]:
    """The text of each rule. At equal priority, EPANET obeys the earlier one."""
    names = (f"NF{number}" for number in count(1))
    for feedback in plan.of(Feedback):
        link_id, kind = _operated(network, plan, feedback, new_links)
        for trigger in feedback.triggers:
            if not is_simple(trigger):
                yield "\n".join(rule_lines(network, next(names), link_id, kind, trigger))


def _operated(network: Network, plan: Plan, feedback: Feedback, new_links: dict[str, str]) -> tuple[str, int]:
    """The id and the kind of the link that a feedback sets."""
    for device in plan.of(Device):
        if device.link_id == feedback.link_id:
            return new_links[device.link_id], LinkKind.FCV if device.kind == "fcv" else LinkKind.PRV
    return feedback.link_id, int(network.link_kind[network.link_index[feedback.link_id]])


def control_lines(network: Network, link_id: str, kind: int, steps: Steps) -> list[str]:
    return [
        format_row(
            ["LINK", link_id, setting_token(network, kind, setting), "AT", "TIME", exact_time(time_s)],
            wall_clock(time_s, network.times.start_clock_s),
        )
        for time_s, setting in steps
    ]


def identity_of(first_row: Row) -> str:
    """What tells a control, or the rule that this row begins, from the others."""
    return " ".join(first_row.tokens)


def _release(inp: InpText, network: Network, plan: Plan, links: set[str]) -> None:
    """Take away the patterns, controls and rule actions that operate `links`."""
    staying = {(schedule.link_id, identity) for schedule in plan.of(Schedule) for identity in schedule.kept}
    for row in inp.rows("CONTROLS"):
        if row.tokens[1] in links and (row.tokens[1], identity_of(row)) not in staying:
            row.comment_out()
    for row in inp.rows("PUMPS"):
        if row.tokens[0] in links:
            pairs = zip(row.tokens[3::2], row.tokens[4::2], strict=False)
            kept = [token for pair in pairs if not pair[0].upper().startswith("PATT") for token in pair]
            if kept != row.tokens[3:]:
                row.replace([*row.tokens[:3], *kept])
    for rule in read_rules(inp):
        then, otherwise = (
            [
                row
                for row in rows
                if row.tokens[2] not in links or (row.tokens[2], identity_of(rule.rows[0])) in staying
            ]
            for rows in (rule.then, rule.otherwise)
        )
        if not then and not otherwise:
            for row in rule.rows:
                row.comment_out()
            continue
        if not then:
            # A rule needs a THEN even when only its ELSE is left: tell an open pipe to be open.
            shut = {closure.link_id for closure in plan.of(Closure)} | links
            idle = next(
                name
                for name, plain in zip(network.link_ids, network.plain_pipes, strict=True)
                if plain and name not in shut
            )
            then = rule.then[:1]
            then[0].replace(["THEN", "PIPE", idle, "STATUS", "IS", "OPEN"])
        _keep_actions(rule.then, then, "THEN")
        _keep_actions(rule.otherwise, otherwise, "ELSE")


def _keep_actions(actions: list[Row], kept: list[Row], keyword: str) -> None:
    positions = {row.position for row in kept}
    for row in actions:
        if row.position not in positions:
            row.comment_out()
    if kept and kept[0].words[0] != keyword:
        kept[0].put(0, keyword)
