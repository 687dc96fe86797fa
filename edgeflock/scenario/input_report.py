"""What was taken from a scenario's files and what was not, for `edgeflock check` and reports."""

from dataclasses import dataclass
from typing import NamedTuple

from edgeflock.scenario.context import Context, RowRead


class FieldUsed(NamedTuple):
    """The field of a file that was taken for a role, with one of its values."""

    file: str
    role: str
    field: str
    sample: str


class RowsLeftOut(NamedTuple):
    """How many rows of a file were left out for one reason, and where the first is."""

    file: str
    reason: str
    rows: int
    first: str


class LoggedCache(NamedTuple):
    """How the cache that wrote the log did, by its own account, in the slots after the warm-up."""

    requests: int
    """Those that count and whose line says hit or miss."""
    hit_ratio: float
    byte_hit_ratio: float | None


@dataclass(frozen=True)
class InputReport:
    """How a scenario's files were read."""

    fields: tuple[FieldUsed, ...] = ()
    left_out: tuple[RowsLeftOut, ...] = ()
    logged_cache: LoggedCache | None = None
    first_rows: tuple[RowRead, ...] = ()


def input_report(context: Context) -> InputReport:
    return InputReport(
        tuple(FieldUsed(*key, *value) for key, value in context.fields.items()),
        tuple(RowsLeftOut(*key, *value) for key, value in context.left_out.items()),
        _logged_cache(context),
        tuple(context.first_rows.values()),
    )


def _logged_cache(context: Context) -> LoggedCache | None:
    if context.logged_hits is None:
        return None
    warmup = context.resolved["run.warmup"]
    requests, hits, size, hit_size = context.logged_hits[warmup:].sum(axis=0).tolist()
    if not requests:
        return None
    return LoggedCache(int(requests), hits / requests, hit_size / size if size else None)
