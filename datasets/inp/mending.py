"""Turn a model as it was saved into text that EPANET reads as it was meant."""

from nightflow.datasets.decoding import decode
from nightflow.datasets.errors import InputError
from nightflow.datasets.inp import epanet_1, layout, numbers, operation, options, traps
from nightflow.datasets.inp.text import LINK_SECTIONS, InpText
from nightflow.datasets.limits import MAX_LINKS
from nightflow.datasets.notes import Finding
from nightflow.datasets.source import Source


def opened(source: Source, encoding: str | None = None) -> tuple[InpText, list[Finding]]:
    """The file in its sections. It is quick, and refuses what is no model or is past the limits."""
    decoded = decode(source, encoding)
    inp, findings = InpText(decoded.text), decoded.doubts("network.encoding")
    findings += layout.mend_sections(inp)
    if not any(finding.severity == "error" for finding in findings):
        _check_size(source.name, inp)
    return inp, findings


def mended(source: Source, encoding: str | None = None) -> tuple[InpText, list[Finding]]:
    """The text, whose rows still know their lines in the file, and what was found on the way."""
    inp, findings = opened(source, encoding)
    layout.mend_blanks(inp)
    options.mend_labels(inp)
    operation.mend_rules(inp)
    findings += numbers.mend_numbers(inp)
    operation.mend_controls(inp)
    operation.mend_statuses(inp)
    operation.mend_times(inp)
    findings += options.mend_options(inp)
    findings += epanet_1.mend_epanet_1(inp)
    findings += traps.check_rows(inp)
    findings += layout.mend_ids(inp)
    layout.mend_long_lines(inp)
    layout.order_sections(inp)
    return inp, findings


def _check_size(file: str, inp: InpText) -> None:
    if next(inp.rows("JUNCTIONS"), None) is None:
        raise InputError(
            f"{file} is not an EPANET model: it has no junctions under [JUNCTIONS]. "
            "In EPANET, File > Export > Network writes one."
        )
    lines = (line for section in inp.sections if section.name in LINK_SECTIONS for line in section.lines[1:])
    links = sum(line.lstrip()[:1] not in ("", ";") for line in lines)
    if links > MAX_LINKS:
        raise InputError(
            f"{file} has {links:,} links; the limit is {MAX_LINKS:,}. Split it into supply zones."
        )
