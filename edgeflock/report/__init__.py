"""Shows results: in the terminal, as a page, and as figures."""

from collections.abc import Iterable
from pathlib import Path


def write_report(
    folder: Path, figures: Iterable[str] = (), tables: Iterable[str] = ()
) -> list[Path]:
    """Writes report.html in the folder of a finished run or sweep, and returns what it wrote.

    `figures` may name pdf, svg and png, and `tables` latex and markdown.
    """
    # The terminal's table lives in this package too, and must not wait for matplotlib.
    from edgeflock.report.content import read_content
    from edgeflock.report.export import export, save
    from edgeflock.report.page import page

    content = read_content(folder)
    written = save(folder / "report.html", page(content).encode(errors="backslashreplace"))
    return [written, *export(content, folder, figures, tables)]
