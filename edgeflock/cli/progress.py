"""Shows a run's progress on standard error: a bar in a terminal, and plain lines elsewhere."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from edgeflock.model.kernel import is_compiling
from edgeflock.model.printable import printable
from edgeflock.study.runner import ProgressListener

QUIET_SECONDS = 5.0
"""The first silence that a line breaks. Each further one is half as long again, up to a minute."""


@contextmanager
def heartbeat(doing: Callable[[], str]) -> Iterator[Callable[[], None]]:
    """Says what is going on whenever a while passes without a call of the yielded function."""
    began = spoke = time.monotonic()
    ended = threading.Event()

    def note_output() -> None:
        nonlocal spoke
        spoke = time.monotonic()

    def beat() -> None:
        quiet = QUIET_SECONDS
        while not ended.wait(QUIET_SECONDS / 10):
            if time.monotonic() - spoke >= quiet:
                why = ", compiling kernels for this and later runs" if is_compiling() else ""
                line = f"{printable(doing())}{why} ({time.monotonic() - began:.0f} s)\n"
                print(line, end="", file=sys.stderr, flush=True)
                note_output()
                quiet = min(1.5 * quiet, 60)

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield note_output
    finally:
        ended.set()
        thread.join()


@contextmanager
def watching(name: str, slots: int, unit: str = "slot") -> Iterator[ProgressListener]:
    """Where standard error is a file, it gets a line for each tenth of the run, and a heartbeat."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    name = printable(name)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    bar = Progress(
        *columns,
        TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=False,
    )
    task = bar.add_task(f"{name}: starting", total=slots)

    def progress(done: int) -> None:
        before = bar.tasks[0].completed
        bar.update(
            task, completed=done, description=f"{name}: {unit if done < slots else 'ending'}"
        )
        if bar.disable and done * 10 // slots > before * 10 // slots:
            console.print(f"{name}: {unit} {done}/{slots}")
            note_output()

    def doing() -> str:
        done = int(bar.tasks[0].completed)
        if 0 < done < slots:
            return f"{name}: {done} of {slots} done"
        return f"{name}: {'ending' if done else 'starting'}"

    # Ray prints its warnings to standard output, as a policy may. That is for results alone.
    beating = heartbeat(doing) if bar.disable else nullcontext(lambda: None)
    with bar, redirect_stdout(sys.stderr), beating as note_output:
        if bar.disable:
            console.print(doing())
        yield ProgressListener(progress, lambda remark: console.print(printable(remark)))
