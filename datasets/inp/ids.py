"""Ids: the user's, as EPANET can hold them, and new ones that collide with none."""

import hashlib
import re
from collections.abc import Container

MAX_ID_BYTES = 31
# An id that is too long for EPANET in UTF-8 is shortened in the text, and a comment records it in full.
_FULL_ID = re.compile(r"^;Nightflow shortened the id: (.+)$", re.MULTILINE)


def short_id(name: str) -> str:
    """The id as it stands in the text: itself, unless it is too long."""
    code = name.encode()
    if len(code) <= MAX_ID_BYTES:
        return name
    tag = "~" + hashlib.sha256(code).hexdigest()[:12]  # enough that a million ids do not collide
    return code[: MAX_ID_BYTES - len(tag)].decode(errors="ignore") + tag


def full_id_comment(name: str) -> str:
    return f";Nightflow shortened the id: {name}"


def full_ids(text: str) -> dict[str, str]:
    """The user's ids, by the shortened ids that stand for them in `text`."""
    return {short_id(name): name for name in _FULL_ID.findall(text)}


def new_id(wish: str, taken: Container[str]) -> str:
    """An id like `wish` that is not taken, fits EPANET and needs no quotes."""
    stem = short_id(re.sub(r"\s", "_", wish))
    name, number = stem, 1
    while name in taken:
        number += 1
        name = short_id(f"{stem}_{number}")
    return name


def natural_order(name: str) -> tuple[str, str]:
    """A sort key that puts P2 before P10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(12), name), name
