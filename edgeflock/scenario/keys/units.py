"""Sizes such as "160MiB" and lengths of time such as "1h", read and written."""

import math
import re

BYTES = {"b": 1.0, "byte": 1.0, "bytes": 1.0} | {
    prefix + suffix: float(base**power)
    for power, prefix in enumerate("kmgtp", 1)
    for suffix, base in (("b", 1000), ("ib", 1024))
}
SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
SECONDS["y"] = 365 * 86400
TIME_COUNTS = {"seconds": 1, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
TIME_COUNTS["days"] = 86400
DATE_ORDERS = ("day-first", "month-first")

_QUANTITY = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d{1,2})?|\.\d+)\s*([a-z%]+)\s*")


def quantity(text: str, units: dict[str, float]) -> float | None:
    found = _QUANTITY.fullmatch(text[:64].lower())
    return float(found[1]) * units[found[2]] if found and found[2] in units else None


def share(value: object) -> float | None:
    """0.05 for "5%"; None for anything that is not a percentage."""
    percent = quantity(value, {"%": 1}) if isinstance(value, str) else None
    return None if percent is None else percent / 100


def amount(value: object) -> float:
    """A plain number as it is, or a size with a unit in bytes."""
    if isinstance(value, str):
        if (found := quantity(value, BYTES)) is None:
            raise ValueError(
                f'{value!r} is not a size. Write a number, or one with a unit such as "160MiB" '
                "(B, kB, MB, GB, TB, KiB, MiB, GiB, TiB)."
            )
        return found
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1e300:
        raise ValueError(f"{value!r} cannot be used. Write a finite number, 0 or more.")
    return float(value)


def seconds(text: str) -> float:
    if not (found := quantity(text, SECONDS)):
        raise ValueError(
            f'{text!r} is not a length of time. Write one above 0, such as "1h" '
            f"({', '.join(SECONDS)})."
        )
    return found


def show_size(size: float, in_bytes: bool) -> str:
    if not in_bytes:
        return f"{size:,.10g}" if size >= 1000 else f"{size:.4g}"
    power = min(int(math.log2(max(size, 1))) // 10, 5)
    return f"{size / 1024**power:.4g} {('B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB')[power]}"
