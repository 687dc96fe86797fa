"""Limits on input, well above real use. Whatever passes one is refused at once."""

from edgeflock.model.errors import InputError

SCENARIO_BYTES = 1 << 20
LINE_BYTES = 1 << 20
WHOLE_FILE_BYTES = 256 << 20
"""For a graph or a workbook, unpacked: those are read whole, where tables are streamed."""
EXPANSION = 1000
"""How many times its own size a compressed file may unpack to, past the first 16 MiB."""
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
ROWS = 200_000_000
COUNT = 10**9
"""The requests that one row may stand for."""


def at_most(limit: int, found: float, what: str, place: str, cure: str = "Use fewer.") -> None:
    if found > limit:
        raise InputError(f"{place}: there are more than {limit:,} {what}, the limit. {cure}")
