"""Sizes such as "160MiB", lengths of time such as "1h" and bandwidths such as "100Mb/s"."""

import math
import re

BYTES = {"b": 1.0, "byte": 1.0, "bytes": 1.0} | {
    prefix + suffix: float(base**power)
    for power, prefix in enumerate("kmgtp", 1)
    for suffix, base in (("b", 1000), ("ib", 1024))
}
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
SECONDS |= {"w": 604800, "y": 365 * 86400}
ENDLESS = ("never", "forever", "unlimited", "inf", "infinity")
"""The words for a lifetime or a bandwidth that has no limit."""
TIME_COUNTS = {"seconds": 1, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
TIME_COUNTS["days"] = 86400
DATE_ORDERS = ("day-first", "month-first")

_QUANTITY = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d{1,2})?|\.\d+)\s*([a-z%]+)\s*")
_RATE = re.compile(r"(?i)(?:([kmgt])(i?))?(?:(bits?)(?:/s|/sec|ps)?|(b|bytes?)(/s|/sec|ps))")


def quantity(text: str, units: dict[str, float]) -> float | None:
    found = _QUANTITY.fullmatch(re.sub("[µμ]", "u", text[:64].lower()))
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


def seconds(text: str, *, zero: bool = False) -> float:
    """A length of time. `zero` allows one of 0."""
    found = quantity(text, SECONDS)
    if found is None or not (found or zero):
        raise ValueError(
            f'{text!r} is not a length of time. Write one{" above 0" * (not zero)}, such as "1h" '
            f"({', '.join(SECONDS)})."
        )
    return found


def lifetime(value: object) -> float:
    """Seconds, from a length of time, a plain number of seconds, or "never"."""
    if not isinstance(value, str):
        return amount(value)
    return math.inf if value.lower() in ENDLESS else seconds(value, zero=True)


def rate_unit(unit: str) -> float | None:
    """The bytes a second in a unit of bandwidth. A small b is a bit, and a capital a byte.

    >>> [rate_unit(unit) for unit in ("Mb/s", "Mbps", "MBPS", "mbit", "MB/s", "KiB/s", "MB")]
    [125000.0, 125000.0, 125000.0, 125000.0, 1000000.0, 1024.0, None]
    """
    if not (found := _RATE.fullmatch(unit)):
        return None
    prefix, binary, bits, letter, per = found.groups()
    in_bits = bits or letter == "b" or (letter, per) == ("B", "PS")
    power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
    return float((1024 if binary else 1000) ** power) / (8 if in_bits else 1)


def bandwidth(value: object) -> float:
    """Bytes a second. A plain number is refused, since it may count bits or bytes."""
    if str(value).lower() in ENDLESS:
        return math.inf
    found = re.fullmatch(r"\s*([\d.]+(?:e\d+)?)\s*(\S+)\s*", str(value)[:64])
    unit = rate_unit(found[2]) if found else None
    if not (found and unit and (rate := quantity(f"{found[1]}x", {"x": unit}))):
        raise ValueError(
            f'{value!r} is not a bandwidth. Write one above 0 with its unit, as in "100Mb/s" for '
            'bits or "12.5MB/s" for bytes (b/s, kb/s, Mb/s, Gb/s, Tb/s), or "unlimited".'
        )
    return rate


def show_bandwidth(rate: float) -> str:
    if math.isinf(rate):
        return "unlimited"
    power = min(int(math.log10(max(8 * rate, 1))) // 3, 4)
    return f"{8 * rate / 1000**power:.4g} {('', 'k', 'M', 'G', 'T')[power]}b/s"


def show_seconds(length: float) -> str:
    if math.isinf(length):
        return "never"
    fitting = (unit for unit in ("d", "h", "min", "s", "ms") if length >= SECONDS[unit])
    unit = next(fitting, "us" if length else "s")
    return f"{length / SECONDS[unit]:.4g} {unit}"


def show_size(size: float, in_bytes: bool) -> str:
    if not in_bytes:
        return f"{size:,.10g}" if size >= 1000 else f"{size:.4g}"
    power = min(int(math.log2(max(size, 1))) // 10, 5)
    return f"{size / 1024**power:.4g} {('B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB')[power]}"
