"""What the benchmarks share: a stopwatch, the data, and how a figure is printed."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

QUICK = "--quick" in sys.argv
"""A smoke run of a few seconds, whose figures are not judged."""
DATA = Path(os.environ.get("EDGEFLOCK_DATA", Path(__file__).parents[2] / "shared" / "data"))
SCENARIOS = Path(__file__).parent / "scenarios"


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
    """Prints a measured figure, and says so if it is outside the range given for it."""
    remark = ""
    if at_least is not None and not QUICK:
        remark = f"{'at least' if value >= at_least else 'BELOW'} {at_least:g}"
    if at_most is not None and not QUICK:
        remark = f"{'at most' if value <= at_most else 'ABOVE'} {at_most:g}"
    print(f"{name:<72}{value:>12.5g}  {remark}".rstrip(), flush=True)
