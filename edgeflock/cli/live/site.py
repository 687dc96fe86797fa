"""`edgeflock site`: one site, from a file, with no other process."""

import logging
import os
import signal
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edgeflock.model.printable import printable, printable_errors


def command(
    file: Annotated[Path, Argument(metavar="FILE", help="The site's settings, in TOML.")],
    check: Annotated[bool, Option("--check", help="Only read the file, and report.")] = False,
) -> None:
    """Run one site, which finds its peers and needs nothing else to be running.

    Prints its name, URLs and process once it serves. SIGHUP reads the file again. Stop it with
    Ctrl-C or SIGTERM.

    \b
    Example:
      edgeflock keys init operator
      edgeflock keys site north --operator operator -o north.site
      edgeflock site north.toml
    """
    if not check:
        # A reload that is asked for during the start must not end the process.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        # Idle threads of these libraries would take memory on a machine with many cores.
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ.setdefault(name, "1")
    from edgeflock.serve.process import run_site
    from edgeflock.serve.site_file import SiteFile

    with printable_errors():
        read = SiteFile(file)
        if check:
            config = read.config
            kind = "coordinator" if config.coordinator else "site"
            name, policy = config.identity.name, config.planning.text
            print(printable(f"{file} is good: {kind} {name!r}, policy {policy}"))
            return
        handler = logging.StreamHandler(sys.stderr)
        handler.setFormatter(_Formatter())
        (log := logging.getLogger("edgeflock")).addHandler(handler)
        log.setLevel(logging.INFO)
        run_site(read, lambda line: print(printable(line), flush=True))


class _Formatter(logging.Formatter):
    """Writes as the other commands do: `warning: ...`, with control characters spelled out."""

    def format(self, record: logging.LogRecord) -> str:
        text = "\n".join(map(printable, super().format(record).splitlines()))
        return text if record.levelno < logging.WARNING else f"{record.levelname.lower()}: {text}"
