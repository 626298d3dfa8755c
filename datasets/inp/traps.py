"""Rows that EPANET takes without a word, but not as their writer is likely to have meant."""

import math
import re
from collections.abc import Callable, Iterator

from nightflow.datasets.clock import HOURS
from nightflow.datasets.inp.layout import HYDRAULIC_SECTIONS
from nightflow.datasets.inp.numbers import is_number
from nightflow.datasets.inp.text import InpText, Row
from nightflow.datasets.notes import Finding, at_line

# The first column of each section that may name a pattern.
_PATTERN_FROM = {
    "JUNCTIONS": 3,
    "RESERVOIRS": 2,
    "DEMANDS": 2,
    "PUMPS": 3,
    "ENERGY": 1,
    "OPTIONS": 1,
    "SOURCES": 3,
}


def check_rows(inp: InpText) -> Iterator[Finding]:
    yield from _short_rows(inp)
    for section in inp.sections:
        rest = "".join(section.lines[:1]).partition("]")[2].partition(";")[0].strip()
        if rest and section.name in HYDRAULIC_SECTIONS:
            message = f"EPANET ignores `{rest}` after [{section.name}]. If it counts, give it a line."
            yield at_line("warning", "syntax", section.first_line, message)
    for row in inp.rows(*_DOUBTS):
        if doubt := _DOUBTS[row.section.name](row):
            yield at_line("warning", "syntax", row.line_number, f"`{' '.join(row.tokens[:15])}` {doubt}")
    yield from _stray_patterns(inp)


def _number(token: str) -> float:
    """Not a number, which fails every comparison, if the token is none."""
    try:
        return float(token)
    except ValueError:
        return math.nan


def _about_clock(token: str) -> str | None:
    hours, _, minutes = token.partition(":")
    if _number(hours) > HOURS or _number(minutes.partition(":")[0]) >= 60:
        return f"has {token}, which is no time of day. Write one such as 18:30."
    return None


def _about_control(row: Row) -> str | None:
    if {"AND", "OR"} & set(row.words[6:]):
        return "has a second condition, which EPANET ignores. Write it as a rule."
    if row.words[3:4] == ["IF"] and {"FLOW", "DEMAND", "HEAD", "GRADE", "LINK"} & set(row.words[4:5]):
        return "is read as being on a node's pressure or a tank's level. Write anything else as a rule."
    return _about_clock(row.tokens[5]) if row.words[4:5] == ["CLOCKTIME"] and row.tokens[5:] else None


def _about_rule(row: Row) -> str | None:
    by_clock = row.words[1:3] == ["SYSTEM", "CLOCKTIME"] and row.tokens[4:]
    return _about_clock(row.tokens[4]) if by_clock else None


def _about_time(row: Row) -> str | None:
    if row.starts_with("STAR"):
        return _about_clock(row.tokens[-1])
    if any(word.endswith("STEP") for word in row.words) and _number(row.tokens[-1]) > HOURS:
        return "is in hours. Add MIN or SEC if it is not meant to be."
    return None


def _about_energy(row: Row) -> str | None:
    is_share = row.starts_with("GLOB", "EFFI") and _number(row.tokens[-1]) <= 1
    return "is in per cent. Write 75 for three quarters." if is_share else None


def _about_junction(row: Row) -> str | None:
    has_more = len(row.tokens) > 4 and is_number(row.tokens[4])
    return "has several demands, and EPANET reads the first. List them in [DEMANDS]." if has_more else None


def _about_tank(row: Row) -> str | None:
    if len(row.tokens) > 5 and _number(row.tokens[5]) == 0:
        return (
            "has no diameter, so EPANET takes it for a reservoir. A tank needs one, even with a volume curve."
        )
    return None


def _about_curve(row: Row) -> str | None:
    has_more = len(row.tokens) > 4 and is_number(row.tokens[3])
    return "has several points, and EPANET reads the first. Give each a row." if has_more else None


def _about_pattern(row: Row) -> str | None:
    is_cut = re.search(r"\d;[\d.,]+;\d", row.line)
    return "ends at its first semicolon. Put spaces between the factors." if is_cut else None


_DOUBTS: dict[str, Callable[[Row], str | None]] = {
    "CONTROLS": _about_control,
    "RULES": _about_rule,
    "TIMES": _about_time,
    "ENERGY": _about_energy,
    "JUNCTIONS": _about_junction,
    "TANKS": _about_tank,
    "CURVES": _about_curve,
    "PATTERNS": _about_pattern,
}


def _stray_patterns(inp: InpText) -> Iterator[Finding]:
    """A row of factors that goes on from the row above, without the pattern's id."""
    rows = [row for row in inp.rows("PATTERNS") if "." in row.tokens[0] and is_number(row.tokens[0])]
    if not rows:
        return
    used = {
        token for row in inp.rows(*_PATTERN_FROM) for token in row.tokens[_PATTERN_FROM[row.section.name] :]
    }
    for row in rows:
        if row.tokens[0] not in used:
            message = (
                f"nothing uses the pattern {row.tokens[0]}. If that is a factor, begin the row with its"
                " pattern's id."
            )
            yield at_line("warning", "syntax", row.line_number, message)


def _short_rows(inp: InpText) -> Iterator[Finding]:
    """EPANET 2.3 would complete or drop them."""
    for row in inp.rows("PIPES", "VALVES"):
        name, valve = row.tokens[0], row.section.name == "VALVES"
        if len(row.tokens) < 6:
            wanted = "a diameter, a type and a setting" if valve else "a length, a diameter and a roughness"
            message = f"{'valve' if valve else 'pipe'} {name} needs two nodes, {wanted}."
            yield at_line("error", "syntax", row.line_number, message, name)
    for row in inp.rows("PUMPS"):
        if len(row.tokens) < 5 or (len(row.tokens) % 2 == 0 and not is_number(row.tokens[3])):
            message = (
                f"pump {row.tokens[0]} needs two nodes, then pairs such as HEAD and a curve's id, or POWER"
                " and a number."
            )
            yield at_line("error", "syntax", row.line_number, message, row.tokens[0])
