"""Mend a layout that EPANET would refuse or misread: sections, blanks, quotes and long lines."""

import difflib
import re
from collections.abc import Iterator

from nightflow.datasets.inp.ids import full_id_comment, new_id, short_id
from nightflow.datasets.inp.text import LINK_SECTIONS, NODE_SECTIONS, InpText, format_row
from nightflow.datasets.notes import Finding, at_line

_OPERATION = ("DEMANDS", "EMITTERS", "LEAKAGE", "STATUS", "CONTROLS", "RULES", "ENERGY")
HYDRAULIC_SECTIONS = (*NODE_SECTIONS, *LINK_SECTIONS, *_OPERATION, "PATTERNS", "CURVES", "OPTIONS", "TIMES")
_DRAWING = ("COORDINATES", "VERTICES", "LABELS", "BACKDROP", "TAGS")
_QUALITY = ("QUALITY", "SOURCES", "REACTIONS", "MIXING")
INERT_SECTIONS = (*_DRAWING, *_QUALITY, "REPORT", "ROUGHNESS")  # no head depends on these
_KNOWN = (*HYDRAULIC_SECTIONS, *INERT_SECTIONS, "TITLE", "END", "")
_NEED_NOTHING = ("", "TITLE", "PATTERNS", "CURVES", "TIMES")
_DATA = (*HYDRAULIC_SECTIONS, "COORDINATES", "VERTICES", *_QUALITY, "TAGS", "REPORT")

_MAX_LINE_BYTES = 1_000  # EPANET reads 1,023, and takes the rest for a new line
_MAX_TOKENS = 39  # it drops any after the fortieth without a word
_ODD_BLANKS = "\xa0\u2002\u2003\u2009\u202f\u3000\x0b\x0c"
_BLANK_AT_EDGE = re.compile(rf"(?<![^ \t])[{_ODD_BLANKS}]+|[{_ODD_BLANKS}]+(?![^ \t])")
_ODD_BLANK = re.compile(f"[{_ODD_BLANKS}]")


def mend_sections(inp: InpText) -> Iterator[Finding]:
    ended = False
    for section in inp.sections[1:]:
        name, line = section.name, section.first_line
        has_data = any(text.partition(";")[0].strip() for text in section.lines[1:])
        close = difflib.get_close_matches(name, _KNOWN, n=1, cutoff=0.85)
        if ended:
            if has_data and name in HYDRAULIC_SECTIONS:
                yield at_line(
                    "warning",
                    "section",
                    line,
                    f"[{name}] stands after [END], so EPANET ignores it. Move it up if it counts.",
                )
        elif name in _KNOWN or f"{name}S" in _KNOWN or (close and close[0] in INERT_SECTIONS):
            if name not in _KNOWN:
                section.name = close[0] if f"{name}S" not in _KNOWN else f"{name}S"
                yield at_line("warning", "section", line, f"[{name}] is read as [{section.name}].")
            if not section.lines[0].lstrip(" \t").upper().startswith(f"[{section.name}]"):
                section.lines[0] = f"[{section.name}]" + section.lines[0].partition("]")[2]
            ended = name == "END"
            continue
        elif close and has_data and close[0] in HYDRAULIC_SECTIONS:
            yield at_line(
                "error", "section", line, f"[{name}] is no EPANET section. Did you mean [{close[0]}]?"
            )
        elif has_data:
            yield at_line("warning", "section", line, f"[{name}] is no EPANET section, and is ignored.")
        section.name, section.lines = "", [f";{text}" for text in section.lines]
    # Free text that opens with a bracket would pass for a section.
    for section in inp.sections:
        if section.name in ("", "TITLE"):
            first = 1 if section.name else 0
            section.lines[first:] = [
                f";{text}" if text.lstrip().startswith("[") else text for text in section.lines[first:]
            ]


def order_sections(inp: InpText) -> None:
    """EPANET reads in one pass: nodes must precede links, and both must precede what refers to them."""
    traces = any(row.starts_with("QUAL", "TRACE") for row in inp.rows("OPTIONS"))

    def rank(name: str) -> int:
        if name in _NEED_NOTHING or (name == "OPTIONS" and not traces):
            return 0
        return 1 if name in NODE_SECTIONS else 2 if name in LINK_SECTIONS else 4 if name == "END" else 3

    ranks = [rank(section.name) for section in inp.sections if rank(section.name)]
    if ranks != sorted(ranks):
        inp.sections.sort(key=lambda section: rank(section.name))


def mend_blanks(inp: InpText) -> None:
    """Text pasted from a page has no-break spaces. Inside an id, one is part of the id."""
    for section in inp.sections:
        if section.name not in _DATA:
            continue
        for position, line in enumerate(section.lines):
            data, semicolon, comment = line.partition(";")
            if _ODD_BLANK.search(data):
                data = _BLANK_AT_EDGE.sub(" ", data)
                if len(data.strip().replace("\t", " ").split(" ")) == 1:
                    data = _ODD_BLANK.sub(" ", data)
                section.lines[position] = data + semicolon + comment


def mend_ids(inp: InpText) -> Iterator[Finding]:
    """Requote ids with spaces so that EPANET reads them, and shorten those that it cannot hold."""
    # EPANET counts patterns and curves in a first pass that knows no quotes.
    tables = {row.tokens[0] for row in inp.rows("PATTERNS", "CURVES")}
    elements = {row.tokens[0]: row for row in inp.rows(*NODE_SECTIONS, *LINK_SECTIONS)}
    renamed = {name: new_id(name, tables) for name in tables if " " in name}
    long_ids = sorted(name for name in {*elements, *tables} if short_id(name) != name)
    for name in long_ids:
        message = (
            f"the id {name} is over EPANET's 31 bytes. The tables keep it; the models say {short_id(name)}."
        )
        yield at_line("warning", "id", elements[name].line_number if name in elements else 0, message, name)
    for row in inp.rows(*_DATA):
        if '"' in row.line.partition(";")[0] or (
            long_ids and any(short_id(token) != token for token in row.tokens)
        ):
            defines = row.section.name in ("PATTERNS", "CURVES")
            row.replace([renamed.get(t, t) if defines or t not in elements else t for t in row.tokens])
    if long_ids:
        inp.sections[0].lines += [full_id_comment(name) for name in long_ids]


def mend_long_lines(inp: InpText) -> None:
    """Split long rows of factors, and move long comments to lines of their own. Line numbers stay."""
    for row in inp.rows("PATTERNS"):
        if len(row.tokens) > _MAX_TOKENS:
            name, *factors = row.tokens
            parts = (format_row([name, *factors[at : at + 12]]) for at in range(0, len(factors), 12))
            row.section.lines[row.position] = "\n".join(parts)
    width = _MAX_LINE_BYTES // 4  # in characters, of up to four bytes each
    for section in inp.sections:
        for position, line in enumerate(section.lines):
            if len(line) > width and "\n" not in line and len(line.encode()) > _MAX_LINE_BYTES:
                data, _, comment = ("", "", line) if section.name in ("", "TITLE") else line.partition(";")
                data = format_row(inp.tokens(data))
                comments = [f";{comment[at : at + width]}" for at in range(0, len(comment), width)]
                section.lines[position] = "\n".join([data, *comments])
