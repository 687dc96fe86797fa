"""Reads access logs that have a request on each line, in a known format or the user's own."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain

import polars as pl

from edgeflock.scenario.reading.formats.extra_fields import STRETCHES, find_extra_fields
from edgeflock.scenario.reading.formats.log_formats import LOG_FORMATS
from edgeflock.scenario.reading.formats.log_pattern import LogPattern, log_pattern
from edgeflock.scenario.reading.reader import Reader, spread_sample
from edgeflock.scenario.reading.table import InputTable

_SAMPLE_LINES = 1000
_MOST_THREADS = 4
# The common log format with nothing added. The engine matches this in one pass, which is several
# times quicker than a pattern that has to try alternatives.
_PLAIN = (
    r"^(?<remote_addr>[!-+\--~]+) - - \[(?<time_local>[0-9][ -Z_-z]+)\] "
    r'"(?<request_method>[A-Z]+) (?<request_uri>[!#-\[\]-~]+) HTTP/[0-9.]+" '
    r"(?<status>[0-9]{3}) (?<body_bytes_sent>[0-9]+|-)(?: |$)"
)

Parsed = tuple[pl.DataFrame, pl.Series]
"""The `line` and the roles of each request, and the numbers of the other lines."""


@dataclass(frozen=True)
class _Attempt:
    """A pattern to try on the lines that no earlier one matched, and the roles from its groups."""

    regex: str
    roles: dict[str, pl.Expr]


def known_format(lines: pl.Series) -> tuple[str, int]:
    """The format of `LOG_FORMATS` that most of the lines are in, and how many those are."""
    counts = {name: _matches(log_pattern(text), lines) for name, text in LOG_FORMATS.items()}
    # Envoy's and S3's lines also pass for the common format, and ALB's for the classic balancer's.
    name = next(name for name, count in counts.items() if count >= 0.9 * max(counts.values()))
    return name, counts[name]


def _matches(pattern: LogPattern, lines: pl.Series) -> int:
    # Compiling a pattern takes far longer than seeing that the lines lack some of its fixed text.
    text = lines.str.join("\n").item()
    if not all(word in text for word in " ".join(pattern.texts).split()):
        return 0
    return int(lines.str.contains(pattern.anywhere).sum())


def read_access_log(reader: Reader) -> Iterator[InputTable]:
    blocks = reader.blocks()
    for first, text in blocks:
        lines = reader.lines(first, text)
        if plan := _plan(reader, spread_sample(lines, _SAMPLE_LINES)):
            break
        reader.leave_out(lines["line"], _why_left_out(reader))
    else:
        return
    attempts, labels = plan

    def parse(block: tuple[int, str]) -> Parsed:
        return _parse(reader.lines(*block), attempts)

    for rows, others in _in_parallel(parse, chain([(first, text)], blocks)):
        reader.leave_out(others, _why_left_out(reader))
        yield reader.table(rows, labels, trimmed=True)


def _why_left_out(reader: Reader) -> str:
    if reader.options.log_format:
        return f"lines that do not match {reader.layout.key}.log_format"
    return "lines that are not a logged request"


def _plan(reader: Reader, sample: pl.DataFrame) -> tuple[list[_Attempt], dict[str, str]] | None:
    """How to read the file, and the field of each role; None if no line of `sample` matches."""
    if log_format := reader.options.log_format:
        what = "an access log in its log_format"
    else:
        name = known_format(sample["text"])[0]
        what, log_format = f"an access log ({name})", LOG_FORMATS[name]
    pattern = log_pattern(log_format)
    everything = {field: pl.col(field) for field in pattern.fields}
    rows = _parse(sample, _attempts(pattern, everything))[0]
    if not len(rows):
        return None
    extra, warnings = ({}, []) if reader.options.log_format else find_extra_fields(rows)
    reader.context.warnings += [f"{reader.source.name}: {warning}" for warning in warnings]
    fields = {field: value for field, value in everything.items() if field not in STRETCHES}
    fields |= {field: value for field, (_, value) in extra.items()}
    names, shown = list(fields), rows.select(**fields)
    roles = reader.roles(names, what, lambda column: shown[:, column].to_list(), quiet=True)
    used = {role: names[column] for role, column in roles.items()}
    attempts = _attempts(pattern, {role: fields[name] for role, name in used.items()})
    plain = sample["text"].str.extract(_PLAIN).drop_nulls()
    is_plain = extra.keys() == {"remote_addr"} and len(plain) > len(sample) / 2
    if is_plain and set(plain) <= set(shown["remote_addr"]):
        attempts.insert(0, _Attempt(_PLAIN, {role: pl.col(name) for role, name in used.items()}))
    return attempts, {role: extra[n][0] if n in extra else f"${n}" for role, n in used.items()}


def _attempts(pattern: LogPattern, roles: dict[str, pl.Expr]) -> list[_Attempt]:
    needed = {name for value in roles.values() for name in value.meta.root_names()}
    return [_Attempt(pattern.regex(needed, prefixed=each), roles) for each in (False, True)]


def _parse(lines: pl.DataFrame, attempts: list[_Attempt]) -> Parsed:
    parts = []
    for attempt in attempts:
        groups = lines["text"].str.extract_groups(attempt.regex).struct.unnest()
        matched = groups[:, 0].is_not_null()
        rows = groups.with_columns(lines["line"].alias("#")).filter(matched)
        parts.append(rows.select(line="#", **attempt.roles))
        if not len(lines := lines.filter(~matched)):
            break
    return pl.concat(parts).sort("line") if len(parts) > 1 else parts[0], lines["line"]


def _in_parallel(
    parse: Callable[[tuple[int, str]], Parsed], blocks: Iterable[tuple[int, str]]
) -> Iterator[Parsed]:
    """The results in order. Only a few blocks are in memory at once."""
    threads = min(pl.thread_pool_size(), _MOST_THREADS)
    pending: deque[Future[Parsed]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for block in blocks:
            pending.append(pool.submit(parse, block))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
