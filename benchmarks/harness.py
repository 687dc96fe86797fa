"""What the benchmarks share: a stopwatch, the data folder, and one way to print a figure."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

QUICK = "--quick" in sys.argv
"""A smoke run of a few seconds, which sets no targets."""
DATA = Path(os.environ.get("EDGEFLOCK_DATA", Path(__file__).parents[2] / "shared" / "data"))


def data(name: str) -> Path:
    """A public data set's folder. Without it the benchmark is skipped."""
    if not (DATA / name).exists():
        print(f"skipped: {name} is not in {DATA}. Set EDGEFLOCK_DATA to the data sets' folder.")
        sys.exit(0)
    return DATA / name


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest wall time of `repeats` calls."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def figure(
    name: str, value: float, *, at_least: float | None = None, at_most: float | None = None
) -> None:
    """Prints a measured figure, beside its target if it has one."""
    verdict = ""
    if at_least is not None and not QUICK:
        verdict = f"target >= {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    if at_most is not None and not QUICK:
        verdict = f"target <= {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    print(f"{name:<72}{value:>12.5g}  {verdict}".rstrip(), flush=True)
