"""Mend the spellings of options, as other programs and people write them."""

import re
from collections.abc import Iterator

from nightflow.datasets.errors import did_you_mean
from nightflow.datasets.inp.text import InpText, Row
from nightflow.datasets.notes import Finding, at_line

_FLOW_UNITS = {"L/S": "LPS", "L/MIN": "LPM", "M3/H": "CMH", "M3/D": "CMD", "M3/S": "CMS", "ML/D": "MLD"}
_FORMULAS = {
    "HW": "H-W",
    "HAZEN": "H-W",
    "DW": "D-W",
    "DARCY": "D-W",
    "CM": "C-M",
    "CHEZY": "C-M",
    "MANNING": "C-M",
}
_OPTIONS = {
    "UNIT": "UNITS", "PRESSURE": "PRESSURE", "HEADL": "HEADLOSS", "QUAL": "QUALITY", "MAP": "MAP",
    "VERI": "VERIFY", "UNBA": "UNBALANCED", "PATT": "PATTERN", "DEMAND": "DEMAND", "BACK": "BACKFLOW",
    "SEGM": "SEGMENTS", "SPEC": "SPECIFIC", "EMIT": "EMITTER", "MINI": "MINIMUM", "REQ": "REQUIRED",
    "TOLER": "TOLERANCE", "DIFF": "DIFFUSIVITY", "DAMPLIMIT": "DAMPLIMIT", "FLOWCHANGE": "FLOWCHANGE",
    "HEADERROR": "HEADERROR", "VISC": "VISCOSITY", "TRIAL": "TRIALS", "ACCU": "ACCURACY", "HTOL": "HTOL",
    "QTOL": "QTOL", "RQTOL": "RQTOL", "CHECKFREQ": "CHECKFREQ", "MAXCHECK": "MAXCHECK",
}  # fmt: skip

# The labels of EPANET's dialogs and of other programs, with the keywords that they stand for.
_OPTION_LABELS = {
    "FLOW UNITS": "UNITS",
    "PRESSURE UNITS": "PRESSURE",
    "HEADLOSS FORMULA": "HEADLOSS",
    "MAXIMUM TRIALS": "TRIALS",
    "DEFAULT PATTERN": "PATTERN",
    "SPECIFIC VISCOSITY": "VISCOSITY",  # EPANET would take this and the next for the specific gravity
    "SPECIFIC DIFFUSIVITY": "DIFFUSIVITY",
    "RELATIVE VISCOSITY": "VISCOSITY",
    "RELATIVE DIFFUSIVITY": "DIFFUSIVITY",
    "EMITTER BACKFLOW": "BACKFLOW ALLOWED",
    "DEMAND MODEL PDD": "DEMAND MODEL PDA",
    "DEMAND MODEL DD": "DEMAND MODEL DDA",
}
_TIME_LABELS = {
    f"{of} STEP": f"{of} TIMESTEP" for of in ("HYDRAULIC", "PATTERN", "REPORT", "RULE", "QUALITY")
}
_SEPARATOR = re.compile(r"^([A-Z ]+?) ?(?:= ?|: )", re.IGNORECASE)
# EPANET does not look at the second word of these.
_SECOND_WORDS = {"DEMAND": "M", "SPEC": "GRAV", "EMIT": "EXP", "MINI": "PRES", "REQ": "PRES"}


def mend_labels(inp: InpText) -> None:
    """Read `Flow Units = LPS` as `UNITS LPS`."""
    for section, labels in (("OPTIONS", _OPTION_LABELS), ("TIMES", _TIME_LABELS)):
        for row in inp.rows(section):
            written = " ".join(row.tokens)
            meant = _SEPARATOR.sub(r"\1 ", written)
            for label, keywords in labels.items():
                meant = re.sub(rf"^{label}\b", keywords, meant, flags=re.IGNORECASE)
            if meant != written:
                row.replace(meant.split())


def _is_option(row: Row) -> bool:
    first = row.words[0]
    second = next((word for start, word in _SECOND_WORDS.items() if first.startswith(start)), None)
    return first.startswith(tuple(_OPTIONS)) and (second is None or row.starts_with("", second))


def mend_options(inp: InpText) -> Iterator[Finding]:
    patterns = {row.tokens[0] for row in inp.rows("PATTERNS")}
    for row in inp.rows("OPTIONS"):
        words, line = row.words, row.line_number
        if row.starts_with("UNIT") and (unit := _FLOW_UNITS.get(words[-1].replace("³", "3"))):
            row.replace([row.tokens[0], unit])
        elif (
            row.starts_with("HEADL")
            and words[1:]
            and (formula := _FORMULAS.get(re.split("[-_]", words[1])[0]))
        ):
            row.replace([row.tokens[0], formula])
        elif row.starts_with("PRESSURE") and words[1:] in (["M"], ["METRES"], ["FT"]):
            row.put(1, "FEET" if words[1] == "FT" else "METERS")
        elif row.starts_with("DEMAND", "PATT") and words[2:]:  # EPANET would take its id for the multiplier
            row.replace(["PATTERN", row.tokens[2]])
        elif row.starts_with("HYDR") and words[1:2] in (["USE"], ["SAVE"]):
            row.comment_out()
            yield at_line(
                "warning", "option", line, "the hydraulics file is ignored: every day is solved afresh."
            )
        elif not _is_option(row):
            row.comment_out()
            known = words[0].startswith(tuple(_OPTIONS))
            guess = "" if known else did_you_mean(words[0], _OPTIONS.values())
            message = f"{' '.join(row.tokens)} is no EPANET option" + (
                "." + guess if guess else ", and is ignored."
            )
            yield at_line("error" if guess else "warning", "option", line, message)
        if row.starts_with("PATT") and row.tokens[1:] and row.tokens[1] not in {*patterns, "1"}:
            message = (
                f"the default pattern {row.tokens[1]} is not defined, so demands without a pattern are"
                " constant."
            )
            yield at_line("warning", "option", line, message)
    units = [row for row in inp.rows("OPTIONS") if row.starts_with("UNIT", "")]
    if len({row.words[1] for row in units}) > 1:
        message = (
            f"UNITS is given more than once, and {units[-1].tokens[1]} counts. Keep the one that is meant."
        )
        yield at_line("warning", "units", units[-1].line_number, message)
    elif not units:
        message = (
            "no UNITS in [OPTIONS], so EPANET reads flows as GPM and lengths as feet. Add UNITS LPS or the"
            " like if not."
        )
        yield at_line("warning", "units", 0, message)
