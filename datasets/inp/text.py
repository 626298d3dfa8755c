"""An input file as sections of lines that can be patched. What is not patched stays as it was written."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from nightflow.datasets.inp.ids import full_ids, short_id

Token = str | float

NODE_SECTIONS = ("JUNCTIONS", "RESERVOIRS", "TANKS")
LINK_SECTIONS = ("PIPES", "PUMPS", "VALVES")

_HEADER = re.compile(r"^[ \t\xa0]*\[[ \t]*([^\]\n;]*?)[ \t]*\]", re.MULTILINE)
_TOKEN = re.compile(r'"([^"]*)"|([^ \t]+)')
# After a quoted token EPANET miscounts the line and reads on past its end. It must find blanks there.
_QUOTE_PADDING = " " * 100


def number(value: float) -> str:
    return f"{value:.10g}"


def format_row(tokens: Iterable[Token], comment: str = "") -> str:
    words = [short_id(token) if isinstance(token, str) else number(token) for token in tokens]
    line = " " + "  ".join(f'"{word}"' if " " in word else word for word in words)
    if '"' in line:
        return f"{line}  ;{_QUOTE_PADDING}{comment.strip()}"
    return f"{line}  ;{comment}" if comment else line


@dataclass
class Section:
    name: str  # in capitals, without brackets; empty for what precedes the first header
    lines: list[str]  # the header first
    first_line: int  # in the file that was parsed


@dataclass
class Row:
    """A line that holds data."""

    section: Section
    position: int
    tokens: list[str]

    @property
    def line_number(self) -> int:
        return self.section.first_line + self.position

    @property
    def line(self) -> str:
        return self.section.lines[self.position]

    @property
    def words(self) -> list[str]:
        return [token.upper() for token in self.tokens]

    def starts_with(self, *keywords: str) -> bool:
        """Match as EPANET does: each token need only begin with its keyword, in any case."""
        return len(self.tokens) >= len(keywords) and all(
            token.upper().startswith(keyword) for token, keyword in zip(self.tokens, keywords, strict=False)
        )

    def replace(self, tokens: Sequence[Token]) -> None:
        self.section.lines[self.position] = format_row(tokens, self.line.partition(";")[2])
        self.tokens = [token if isinstance(token, str) else number(token) for token in tokens]

    def put(self, column: int, token: Token) -> None:
        self.replace([*self.tokens[:column], token, *self.tokens[column + 1 :]])

    def comment_out(self) -> None:
        self.section.lines[self.position] = ";" + self.line


class InpText:
    def __init__(self, text: str) -> None:
        self._full_ids = full_ids(text)
        self.sections: list[Section] = []  # the first is always the nameless one
        starts = [(0, ""), *((match.start(), match[1].upper()) for match in _HEADER.finditer(text))]
        line = 1
        for (start, name), (end, _) in zip(starts, [*starts[1:], (len(text), "")], strict=True):
            lines = text[start:end].removesuffix("\n").split("\n") if end > start else []
            self.sections.append(Section(name, lines, line))
            line += len(lines)

    def __str__(self) -> str:
        return "\n".join(line for section in self.sections for line in section.lines) + "\n"

    def rows(self, *names: str, about: str = "") -> Iterator[Row]:
        """The data rows of the named sections; with `about`, only the rows whose first token it is."""
        hint = short_id(about)
        for section in self.sections:
            if section.name not in names:
                continue
            for position in range(1, len(section.lines)):
                line = section.lines[position]
                if hint in line and (tokens := self.tokens(line)) and about in ("", tokens[0]):
                    yield Row(section, position, tokens)

    def tokens(self, line: str) -> list[str]:
        data = line.partition(";")[0]
        if data.isascii() and '"' not in data:
            tokens = data.split()
        else:
            tokens = [quoted or bare for quoted, bare in _TOKEN.findall(data) if quoted or bare]
        return [self._full_ids.get(token, token) for token in tokens] if self._full_ids else tokens

    def append(self, name: str, lines: Iterable[str], note: str = "") -> None:
        """Add lines at the end of a section, where they override the lines before them."""
        added = list(lines)
        if not added:
            return
        section = self._last(name)
        end = len(section.lines)
        while end > 1 and not section.lines[end - 1].strip():
            end -= 1
        section.lines[end:end] = [f";Nightflow: {note}", *added] if note else added

    def _last(self, name: str) -> Section:
        for section in reversed(self.sections):
            if section.name == name:
                return section
        # New nodes and links go straight after the old ones: later sections refer to them.
        group = next((group for group in (NODE_SECTIONS, LINK_SECTIONS) if name in group), ())
        kin = [at for at, section in enumerate(self.sections) if section.name in group]
        ends = [at for at, section in enumerate(self.sections) if section.name == "END"]
        at = kin[-1] + 1 if kin else [*ends, len(self.sections)][0]
        self.sections.insert(at, Section(name, [f"[{name}]", ""], 0))
        return self.sections[at]

    def set_option(self, section: str, keywords: str, value: Token) -> None:
        """Give an option of [OPTIONS], [TIMES] or [ENERGY] one value, in place if it has one already."""
        words = keywords.split()
        rows = [row for row in self.rows(section) if row.starts_with(*(word[:4] for word in words))]
        for row in rows:
            row.replace([*row.tokens[: len(words)], value])
        if not rows:
            self.append(section, [format_row([*words, value])])
