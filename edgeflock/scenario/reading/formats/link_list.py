"""Reads lists of links that are not plain tables: "a -> b", networkx's edge lists, and so on."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from edgeflock.scenario.reading.column_sample import NUMBER
from edgeflock.scenario.reading.reader import Reader, UnknownColumns


class Link(NamedTuple):
    line: int
    source: str
    target: str
    latency: str | None = None
    bandwidth: str | None = None


# Names may hold any of these but the one that parts them, so the least usual in a name is first.
_SEPARATORS = (r"\s*(?:<->|-->?|->)\s*", r"\s+-\s+", r"\t+", r"\s{2,}", r"\s+", r"\s*[,;]\s*")
_COMMENT = re.compile(r"^\s*(?:#|%|//).*|\s#\s.*")
_ATTRIBUTES = re.compile(r"\s+\{(?:'.*)?\}$")
_LATENCY = re.compile(rf"'(?:latency|delay|weight)': ({NUMBER})")
_MEASURE = re.compile(rf"({NUMBER}) ?(?:ms)?")
_NOT_A_NAME = re.compile(r"=|^[\[{<(]|[{};:]$|^-?\d*\.\d+$")
# Words that begin names and are none alone. The case counts: SAN and las are airports.
_FIRST_WORDS = re.compile(
    r"New|Old|San|Santa|Santo|S[aã]o|Saint|St\.?|Los|Las|El|Le|La|Den|The|Cape|Fort|Port|Mount|Hong"
    r"|Buenos|Kuala|Tel|Abu|Site|Node|Rack|Zone"
)
_LAST_NUMBER = re.compile(rf"(.*[^\s:,])[:,]?\s+({_MEASURE.pattern})")


def has_counts(lines: list[str]) -> bool:
    """Whether the first line is no link, but says how many sites and links the others have."""
    names = {name for line in lines[1:] for name in line.split()[:2]}
    return len(lines) > 3 and lines[0].split() == [str(len(names)), str(len(lines) - 1)]


def listed_links(reader: Reader) -> list[Link]:
    """Raises `UnknownColumns` unless every line is a link, and the links share sites."""
    numbered = enumerate(reader.text().split("\n"), 1)
    lines = {at: text for at, line in numbered if (text := _COMMENT.sub("", line).strip())}
    if counted := has_counts(list(lines.values())):
        del lines[min(lines)]
    sure = counted or all(map(_ATTRIBUTES.search, lines.values()))
    for separator in _SEPARATORS:
        rows = [_fields(text, separator) for text in lines.values()]
        if not _are_links(rows, separator == r"\s+", sure):
            continue
        if len(rows[0]) > 3:
            reader.context.warnings.append(
                f"{reader.source.name}: each link has several numbers, and none is used. To take "
                f'one, set {reader.layout.key}.columns, as in ["source", "target", "latency"].'
            )
        return [
            Link(at, row[0], row[1], _latency(row, text))
            for (at, text), row in zip(lines.items(), rows, strict=True)
        ]
    raise UnknownColumns(f"{reader.source.name}: it is not a list of links. Give it a header.")


def _fields(line: str, separator: str) -> list[str]:
    fields = re.split(separator, _ATTRIBUTES.sub("", line))
    # In "a -> b 2.5" the number is no part of a name, as it is in "rack 1 -> rack 2".
    if "-" in separator and len(fields) == 2 and not _LAST_NUMBER.fullmatch(fields[0]):
        fields[1:] = end.groups()[:2] if (end := _LAST_NUMBER.fullmatch(fields[1])) else fields[1:]
    return [field.strip().strip('"') for field in fields]


def _are_links(rows: list[list[str]], spaced: bool, sure: bool) -> bool:
    """`sure` is whether a line of counts, or networkx's attributes, show that they are links."""
    if len({len(row) for row in rows}) != 1 or len(rows[0]) < 2 or not all(map(all, rows)):
        return False
    if not all(_MEASURE.fullmatch(field) for row in rows for field in row[2:]):
        return False
    sources, targets = ({row[end] for row in rows} for end in (0, 1))
    whole = [all(name.isdigit() for name in names) for names in (sources, targets)]
    numbers = [all(re.fullmatch(NUMBER, name) for name in names) for names in (sources, targets)]
    # A table of sites names each once, and may have capacities or degrees beside the names.
    shared = sure or len(sources) < len(rows) or (bool(sources & targets) and not any(numbers))
    alike = whole == numbers and numbers[0] == numbers[1]
    return shared and alike and could_be_ends([r[0] for r in rows], [r[1] for r in rows], spaced)


def could_be_ends(sources: Sequence[str], targets: Sequence[str], spaced: bool) -> bool:
    """Whether two columns without headings can be the ends of links. `spaced` is how they part.

    Unless the links meet, settings such as "delay=10ms" and fractions are no names, and nor are the
    halves of "New York".
    """
    odd = any(_NOT_A_NAME.search(name) for name in (*sources, *targets))
    return links_meet(sources, targets) or not (odd or (spaced and begin_longer_names(sources)))


def links_meet(sources: Sequence[str], targets: Sequence[str]) -> bool:
    """Whether most links have a site that is the source of one link and the target of another."""
    at_both_ends = set(sources) & set(targets)
    meeting = sum(bool(at_both_ends & {*link}) for link in zip(sources, targets, strict=True))
    return meeting > len(sources) * 2 / 3


def begin_longer_names(words: Iterable[str]) -> bool:
    return any(map(_FIRST_WORDS.fullmatch, words))


def _latency(fields: list[str], line: str) -> str | None:
    found = _MEASURE.fullmatch(fields[2]) if len(fields) == 3 else _LATENCY.search(line)
    return found[1] if found else None
