"""Users' text in a CSV cell, where a spreadsheet would otherwise run it as a formula."""

import re

_FORMULA = re.compile(r"\s*[=+\-@]|['\t\r\n]")
_NEEDS_QUOTES = re.compile(r'[",\r\n]')


def guard(text: str) -> str:
    """Puts an apostrophe before text that could be a formula, or that begins with one."""
    return f"'{text}" if _FORMULA.match(text) else text


def unguard(cell: str) -> str:
    return cell.removeprefix("'")


def cell(text: str) -> str:
    """`text`, guarded and quoted, ready to be joined with commas."""
    text = guard(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
