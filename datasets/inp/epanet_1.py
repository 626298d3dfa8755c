"""Mend the rows of EPANET 1 into those of EPANET 2."""

from collections.abc import Iterator

from nightflow.datasets.inp.ids import new_id
from nightflow.datasets.inp.numbers import is_number
from nightflow.datasets.inp.text import InpText, format_row
from nightflow.datasets.notes import Finding, at_line


def mend_epanet_1(inp: InpText) -> Iterator[Finding]:
    """Pumps given by bare numbers, and MULTIPLY among the demands, which EPANET 2.2 still reads."""
    curves = {row.tokens[0] for row in inp.rows("CURVES")}
    for row in list(inp.rows("PUMPS")):
        values = row.tokens[3:]
        if not values or not all(is_number(value) for value in values) or len(values) in (3, 4):
            continue
        if len(values) == 1:
            row.replace([*row.tokens[:3], "POWER", values[0]])
        else:  # a design point (head, flow), or the shut-off head and two points
            points = (
                [values[::-1]] if len(values) == 2 else [["0", values[0]], values[2:0:-1], values[4:2:-1]]
            )
            curves.add(curve := new_id(f"HEAD_{row.tokens[0]}", curves))
            row.replace([*row.tokens[:3], "HEAD", curve])
            inp.append("CURVES", [format_row([curve, *point]) for point in points])
        message = f"pump {row.tokens[0]} is in EPANET 1's form, and is read as {' '.join(row.tokens[3:])}."
        yield at_line("warning", "syntax", row.line_number, message, row.tokens[0])
    junctions = {row.tokens[0] for row in inp.rows("JUNCTIONS", about="MULTIPLY")}
    for row in list(inp.rows("DEMANDS")):
        if row.words[0] == "MULTIPLY" and row.tokens[1:] and not junctions:
            row.comment_out()
            inp.set_option("OPTIONS", "DEMAND MULTIPLIER", row.tokens[1])
