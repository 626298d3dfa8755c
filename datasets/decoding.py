"""Bytes to text, for every file that is read: models, feeds and config."""

import codecs
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

from nightflow.datasets.errors import InputError
from nightflow.datasets.notes import Finding, at_line
from nightflow.datasets.source import Source

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNS = str.maketrans(
    {"−": "-", "–": "-", "－": "-", "٫": ".", "．": ".", "：": ":", "\u200e": "", "\u200f": ""}
)
_AS_WESTERN = "nightflow-stray-bytes"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_AS_WESTERN, _as_western)


@dataclass(frozen=True)
class Decoded:
    text: str  # every line ends in "\n" alone
    encoding: str
    guessed: bool  # a legacy code page leaves no mark, so the user should be told

    def doubts(self, key: str) -> list[Finding]:
        """`key` is the config key that would settle the encoding."""
        message = f"it is not clean Unicode, and is read as {self.encoding}. If ids look wrong, set {key}."
        return [at_line("warning", "encoding", 0, message)] * self.guessed


def decode(source: Source, encoding: str | None = None) -> Decoded:
    """Decode by byte-order mark, else as UTF-8, else in `encoding` or the likeliest code page."""
    unicode_form = _unicode_form(source.content)
    chosen = unicode_form or encoding or _likeliest_code_page(source.content)
    try:
        text = source.content.decode(chosen, "strict" if unicode_form or chosen != "utf-8" else _AS_WESTERN)
    except UnicodeError:
        raise InputError(f"{source.name} is not valid {chosen} text. Save it as UTF-8.") from None
    # Joined files carry marks in their middle; DOS editors end a file with Ctrl-Z.
    text = re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{source.name} is not a text file. Export it as text; EPANET's is File > Export.")
    return Decoded(text, chosen, guessed=not (unicode_form or encoding))


def ascii_digits(text: str) -> str:
    """Persian, Arabic and full-width digits and typographic signs, as ASCII."""
    if text.isascii():
        return text
    return "".join(str(unicodedata.decimal(c)) if c.isdecimal() else c for c in text.translate(_SIGNS))


def _unicode_form(content: bytes) -> str | None:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _in_block(codec: str, first: int, last: int) -> Callable[[str], bool]:
    """Whether a character is in the block where a two-byte code keeps its everyday characters."""

    def test(char: str) -> bool:
        code = char.encode(codec, "ignore")
        return len(code) == 2 and first <= code[0] <= last

    return test


# Each code page with its everyday letters. The earlier one wins a tie.
_LATIN_PAGES: dict[str, Callable[[str], bool]] = {
    "cp1252": lambda c: c.lower() in "áàâãäåæçéèêëíîïñóôõöøœúùûüß°²³µºª–’“”€£\xa0",
    "cp1250": lambda c: c.lower() in "áäąăâčćďéěęíîłľńňóöőřśšşťţúůüűýźżž°\xa0",
    "cp1254": lambda c: c in "çğıöşüÇĞİÖŞÜ°\xa0",
}
_OTHER_PAGES: dict[str, Callable[[str], bool]] = {
    "cp1256": lambda c: c in "اآأإبپتثجچحخدذرزژسشصضطظعغفقكکگلمنهويىئة،\u200c",
    "cp1251": lambda c: "а" <= c.lower() <= "я" or c in "ёії№",
    "gb18030": _in_block("gb2312", 0xB0, 0xD7),
    "cp932": _in_block("cp932", 0x81, 0x98),
    "cp949": _in_block("euc_kr", 0xB0, 0xC8),
    "cp950": _in_block("cp950", 0xA4, 0xC6),
    "cp1253": lambda c: "ά" <= c.lower() <= "ώ",
}


def _likeliest_code_page(content: bytes) -> str:
    """Score only the words beyond ASCII: general detectors drown in a model's digits and keywords."""
    words = [word for word in dict.fromkeys(content.split()) if not word.isascii()][:500]

    # UTF-8 with a few bytes pasted in from elsewhere. Text in a code page is seldom valid UTF-8 by chance.
    joined = b" ".join(words).decode("utf-8", "replace")
    if sum(not char.isascii() for char in joined) > 3 * joined.count("\ufffd"):
        return "utf-8"

    def score(page: str) -> float:
        everyday = (_LATIN_PAGES | _OTHER_PAGES)[page]
        good = total = 0
        for word in words:
            try:
                text = word.decode(page)
            except UnicodeDecodeError:
                return -1.0
            for at, char in enumerate(text):
                if char.isascii():
                    continue
                before, after = text[at - 1 : at] if at else "", text[at + 1 : at + 2]
                beside_latin = any(c.isascii() and c.islower() for c in before + after)
                if page in _LATIN_PAGES:  # accents stand among plain letters, not in runs
                    fits = sum(not c.isascii() for c in text[max(at - 2, 0) : at + 3]) < 3
                else:
                    fits = not beside_latin
                good += everyday(char) and fits and not (char.isupper() and before.islower())
                total += 1
        return good / max(total, 1)

    best = max(_LATIN_PAGES | _OTHER_PAGES, key=score)
    if best == "gb18030" and score("cp949") == score(best) >= 0 and _reads_as_korean(b"".join(words)):
        return "cp949"
    return best if score(best) >= 0 else "latin-1"


def _reads_as_korean(content: bytes) -> bool:
    """Every Korean syllable's code is also an everyday Chinese character's, so the two tie on Korean.

    Chinese seldom stays within those codes, and then gives syllables with endings that Korean seldom has.
    Fewer than four syllables show nothing.
    """
    endings = [(ord(char) - ord("가")) % 28 for char in set(content.decode("cp949")) if "가" <= char <= "힣"]
    usual = sum(ending in (0, 1, 4, 8, 16, 17, 21) for ending in endings)  # none, k, n, l, m, p, ng
    return len(endings) >= 4 and usual > 0.8 * len(endings)
