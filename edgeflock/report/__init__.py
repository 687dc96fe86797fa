"""Shows results: in the terminal, as a page, and as figures."""

from pathlib import Path


def write_report(folder: Path) -> None:
    """Writes report.html in the folder of a finished run."""
