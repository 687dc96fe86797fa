"""The progress bar of a run, on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from edgeflock.scenario.terminal import printable
from edgeflock.study.playing import Watcher


@contextmanager
def watching(name: str, slots: int) -> Iterator[Watcher]:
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

    def slots_done(done: int) -> None:
        bar.update(
            task, completed=done, description=f"{name}: {'slot' if done < slots else 'ending'}"
        )
        if bar.disable and done and done * 10 // slots > (done - 1) * 10 // slots:
            console.print(f"{name}: slot {done}/{slots}")

    with bar:
        yield Watcher(slots_done, lambda remark: console.print(printable(remark)))
