"""The progress bar of a run, on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from edgeflock.model.printable import printable
from edgeflock.study.runner import ProgressListener


@contextmanager
def watching(name: str, slots: int, unit: str = "slot") -> Iterator[ProgressListener]:
    """Where standard error is a file, it gets a line for each tenth of the run instead."""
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

    # Ray prints its warnings to standard output, as a policy may. That is for results alone.
    with bar, redirect_stdout(sys.stderr):
        yield ProgressListener(progress, lambda remark: console.print(printable(remark)))
