"""Reads sizes such as "160MiB" and lengths of time such as "1h", for scenarios and live sites."""

import re

BYTES = {"b": 1.0, "byte": 1.0, "bytes": 1.0} | {
    prefix + suffix: float(base**power)
    for power, prefix in enumerate("kmgtp", 1)
    for suffix, base in (("b", 1000), ("ib", 1024))
}
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
SECONDS |= {"w": 604800, "y": 365 * 86400}

_QUANTITY = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d{1,2})?|\.\d+)\s*([a-z%]+)\s*")


def quantity(text: str, units: dict[str, float]) -> float | None:
    found = _QUANTITY.fullmatch(re.sub("[µμ]", "u", text[:64].lower()))
    return float(found[1]) * units[found[2]] if found and found[2] in units else None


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
