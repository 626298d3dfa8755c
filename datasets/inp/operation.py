"""Mend the spellings of times, controls, rules and statuses."""

import re

from nightflow.datasets.clock import HOUR_S, duration
from nightflow.datasets.inp.text import InpText, Row

_TIME = re.compile(r"(\d+\.?\d*|\.\d+)(?::(\d+))?(?::(\d+\.?\d*))? ?([A-Z.]*(?: M\.?)?)")
_UNIT_S = {"S": 1, "M": 60, "H": HOUR_S, "D": 24 * HOUR_S}
_UNIT = re.compile(r"S(EC(OND)?S?)?|M(IN(UTE)?S?)?|H((OU)?RS?)?|D(AYS?)?")
_NAMED_TIMES = {"NOON": "12:00", "MIDNIGHT": "0:00", "12 NOON": "12:00", "12 MIDNIGHT": "0:00"}
_RELATIONS = {"<": "BELOW", "<=": "BELOW", ">": "ABOVE", ">=": "ABOVE"}
_STATUSES = {"ON": "OPEN", "OFF": "CLOSED", "CLOSE": "CLOSED"}
_SIGN = re.compile("([<>=!≤≥≠]+)")
# EPANET takes => and =< for =.
_SIGNS = {"=>": ">=", "≥": ">=", "=<": "<=", "≤": "<=", "!=": "<>", "><": "<>", "≠": "<>"}


def mend_times(inp: InpText) -> None:
    for row in inp.rows("TIMES"):
        first = next(
            (at for at, word in enumerate(row.words) if word[0] in "0123456789." or word in _NAMED_TIMES), 0
        )
        if first:
            _mend_time(row, first, len(row.tokens))
    for row in inp.rows("CONTROLS"):
        if row.words[4:5] in (["TIME"], ["CLOCKTIME"]):
            _mend_time(row, 5, len(row.tokens) - (row.words[-1] == "DISABLED"))
    for row in inp.rows("RULES"):
        if row.words[1:3] in (["SYSTEM", "TIME"], ["SYSTEM", "CLOCKTIME"]):
            _mend_time(row, 4, len(row.tokens))


def _mend_time(row: Row, first: int, end: int) -> None:
    """Rewrite 6AM, 6 p.m., 18h30, 18:00 PM or 24 hrs as H:MM. What EPANET reads well stays."""
    written = " ".join(row.words[first:end])
    match = _TIME.fullmatch(_NAMED_TIMES.get(written) or re.sub(r"^(\d+)H(\d\d)$", r"\1:\2H", written))
    if not match:
        return
    unit, has_colon = re.sub(r"[. ]", "", match[4]), match[2] is not None
    time_s = float(match[1]) * HOUR_S + int(match[2] or 0) * 60 + float(match[3] or 0)
    if unit in ("AM", "PM"):
        if time_s < 13 * HOUR_S:
            if row.words[first + 1 : end] == [unit]:
                return
            time_s = time_s % (12 * HOUR_S) + 12 * HOUR_S * (unit == "PM")
        elif unit == "AM":
            return
    elif _UNIT.fullmatch(unit) and (not has_colon or unit[0] == "H"):
        time_s *= _UNIT_S[unit[0]] / HOUR_S
    elif written not in _NAMED_TIMES:
        return
    row.replace([*row.tokens[:first], duration(round(time_s)), *row.tokens[end:]])


def mend_rules(inp: InpText) -> None:
    for row in inp.rows("RULES"):
        tokens = row.tokens
        if row.words[0] == "RULE":
            if tokens[2:] and row.words[-1] != "DISABLED":
                tokens = [tokens[0], "_".join(tokens[1:])]
        elif len(tokens) > 2:
            first = 2 if row.words[1] == "SYSTEM" else 3  # what follows the id, which may hold any sign
            words = _SIGN.sub(lambda sign: f" {_SIGNS.get(sign[0], sign[0])} ", " ".join(tokens[first:]))
            words = re.sub(r"\bIS (NOT|ABOVE|BELOW)\b", r"\1", words, flags=re.IGNORECASE)
            rest = re.sub("^CLOCK TIME", "CLOCKTIME", words, flags=re.IGNORECASE).split()
            tokens = [*tokens[:first], *(_STATUSES.get(word.upper(), word) for word in rest)]
        if tokens != row.tokens:
            row.replace(tokens)


def mend_controls(inp: InpText) -> None:
    disabled = []
    for row in inp.rows("CONTROLS"):
        _mend_control(row)
        if row.words[-1] == "DISABLED" and row.words[3:4] == ["IF"] and row.tokens[5:]:
            disabled.append(row)
    # EPANET 2.3 lets a disabled control act if it is on a junction's pressure.
    junctions = {row.tokens[0] for row in inp.rows("JUNCTIONS")} if disabled else set()
    for row in disabled:
        if row.tokens[5] in junctions:
            row.comment_out()


def mend_statuses(inp: InpText) -> None:
    for row in inp.rows("STATUS"):
        if row.words[1:] == ["ACTIVE"]:  # as a valve is unless it is told otherwise
            row.comment_out()
        elif row.tokens[1:] and row.words[-1] in _STATUSES:
            row.put(len(row.tokens) - 1, _STATUSES[row.words[-1]])


def _mend_control(row: Row) -> None:
    """Simple controls are often written with the words of rules."""
    tokens = list(row.tokens)
    while len(tokens) > 2 and tokens[2].upper() in ("STATUS", "SETTING", "IS", "="):
        del tokens[2]
    if [token.upper() for token in tokens[4:6]] == ["CLOCK", "TIME"]:
        tokens[4:6] = ["CLOCKTIME"]
    if len(tokens) > 7 and tokens[3].upper() == "IF":
        if tokens[6].upper() in ("LEVEL", "PRESSURE"):
            del tokens[6]
        tokens[6] = _RELATIONS.get(tokens[6], tokens[6])
    if len(tokens) > 2:
        tokens[2] = _STATUSES.get(tokens[2].upper(), tokens[2])
    if tokens != row.tokens:
        row.replace(tokens)
