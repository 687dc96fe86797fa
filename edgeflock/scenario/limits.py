"""Limits on input, well above real use. Whatever passes one is refused at once."""

import re

from edgeflock.model.errors import InputError

SCENARIO_BYTES = 1 << 20
LINE_LENGTH = 1 << 20
WHOLE_FILE_BYTES = 256 << 20
"""For a graph, a workbook or a JSON list, unpacked: those are read whole, and not streamed."""
EXPANSION = 250
"""How many times its own size a compressed file may unpack to, once past `ANY_EXPANSION_BYTES`."""
ANY_EXPANSION_BYTES = 32 << 20
CELLS = 20_000_000
NESTING = 32
COLUMNS = 1000
FILES = 100_000
SITES = 100_000
LINKS = 5_000_000
USERS = 10_000_000
COVERINGS = 50_000_000
"""Pairs of a user and a site that covers it."""
ITEMS = 10_000_000
RANKS = 100_000_000
"""Districts times items."""
SLOTS = 100_000
SLOT_REQUESTS = 50_000_000
REQUEST_ROWS = 100_000_000
TABLE_ROWS = 10_000_000
LEGS = 2_000_000_000
"""Walks from one waypoint to the next, by all users in a run."""
COUNT = 10**9
"""The requests that one row may stand for."""


def at_most(limit: int, found: float, what: str, place: str, cure: str = "Use fewer.") -> None:
    if found > limit:
        raise InputError(f"{place}: there are more than {limit:,} {what}, the limit. {cure}")


def check_expansion(place: str, packed: int, unpacked: int) -> None:
    if unpacked > max(ANY_EXPANSION_BYTES, EXPANSION * packed):
        raise InputError(
            f"{place}: it unpacks to more than {EXPANSION} times its size, the limit. "
            "If it is sound, unpack it yourself."
        )


def check_nesting(text: str, place: str) -> None:
    """Refuses brackets, outside quotes and comments, that would take a parser too deep."""
    if text.count("[") + text.count("{") <= NESTING:
        return
    depth = 0
    for token in re.finditer(r"""[][{}]|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*""", text):
        depth = max(depth + (token[0] in "[{") - (token[0] in "]}"), 0)
        at_most(NESTING, depth, "levels of nesting", place, "Flatten it.")
