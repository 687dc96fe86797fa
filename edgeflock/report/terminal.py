"""A run's summary as a table for the terminal."""

from collections.abc import Mapping
from typing import Any

from rich.console import Console

from edgeflock.scenario.terminal import printable


def print_summary(summary: Mapping[str, Any]) -> None:
    console = Console(highlight=False, markup=False, soft_wrap=True)
    for label, totals in summary["policies"].items():
        console.print(printable(label), summary["kinds"][label], totals)
