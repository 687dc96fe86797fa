"""Finds the columns of the roles that no usual heading names, and says how sure it is.

For each role that is still open, or whose column is blank, there are three steps, by its `Sign`:

1. A heading whose words name the role, over values that confirm it, is taken. That is said only if
   another column has as good a claim and would give another result.
2. In a server's log, values that can hardly be anything else are taken, with a warning.
3. Otherwise the role stays open. Columns that might hold it are named in a warning, with the
   setting that would use one.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache

from edgeflock.scenario.reading import http_values as http
from edgeflock.scenario.reading.column_sample import ColumnSample
from edgeflock.scenario.reading.layouts import NETWORK, Layout, plain_words
from edgeflock.scenario.reading.request_columns import Values
from edgeflock.scenario.reading.signs import SIGNS, Sign

_HEADING = re.compile(r"[#@_\s]*[^\W\d][\w .()\[\]@-]*(/s\)?)?")
_TIME_PART = re.compile(r"(?i)year|month|hour(.?of.?day)?|hr|minute|second")
_NAMED = 3
# In fewer rows than this, every item may well be another.
_TELLING_ROWS = 10
_KNOWN_WORDS = {
    word
    for signs in SIGNS.values()
    for sign in signs.values()
    for word in re.findall("[a-z]{2,}", " ".join((*sign.words, sign.hints, sign.barred)))
}


@dataclass
class Reading:
    """The column of each role, and what is in doubt about them."""

    roles: dict[str, int]
    inferred: set[str] = field(default_factory=set)
    """The roles that no usual heading named."""
    doubts: dict[str, str] = field(default_factory=dict)
    """By role, a warning about the column that was taken, or about one that might have been."""


def infer(
    layout: Layout,
    headings: Sequence[str],
    roles: dict[str, int],
    values: Values | None,
    settled: Collection[str],
    earlier: dict[str, int],
) -> Reading:
    """Adds to `roles`, but for the `settled` ones. Without `values` only the words count.

    `earlier` is what the blocks before showed. It stands, since this one may be too short to tell.
    """
    reading = Reading(dict(roles))
    signs = {
        r: s for r, s in SIGNS.get(layout.key, {}).items() if r in layout.roles and r not in settled
    }
    for role in signs.keys() & earlier.keys():
        if earlier[role] not in reading.roles.values():
            reading.roles[role] = earlier[role]
            reading.inferred.add(role)
    if values is None:
        for role, sign in signs.items():
            if role not in reading.roles and (named := _named(role, sign, headings, reading)):
                reading.roles[role] = named[0][1]
                reading.inferred.add(role)
        return reading
    search = _Search(layout, headings, cache(values), reading)
    for step in (search.by_words, search.by_values, search.remark):
        for role, sign in signs.items():
            if search.is_open(role):
                step(role, sign)
    if "size" in signs and "size" not in reading.doubts:
        search.compare_sizes(signs["size"])
    if {"id", "source", "target"} <= reading.roles.keys() and "source" in reading.inferred:
        search.confirm_ends()
    host = reading.roles.get("host") if "host" not in settled else None
    if host is not None and "item" in reading.inferred:
        reading.roles.pop("host")
        if search.is_log and search.column(host).holds(http.HOST):
            reading.roles["host"] = host
    return reading


@lru_cache(1 << 14)
def _rank(role: str, sign: Sign, heading: str) -> int | None:
    """Which of the sign's patterns a heading has; None if it has none, or is barred."""
    if not _HEADING.fullmatch(heading[:200]) or _has(sign.barred, role, heading):
        return None
    words = _words(role, heading)
    return next((at for at, each in enumerate(sign.words) if re.fullmatch(each, words)), None)


def _speaks_of(role: str, sign: Sign, heading: str) -> bool:
    return _rank(role, sign, heading) is not None or _has(sign.hints, role, heading)


def _has(pattern: str, role: str, heading: str) -> bool:
    return bool(pattern and re.search(rf"\b(?:{pattern})\b", _words(role, heading)))


@lru_cache(1 << 14)
def _words(role: str, heading: str) -> str:
    """As `plain_words`, with two known words that are written as one, like "serverip", parted."""

    def parted(word: str) -> str:
        cuts = () if word in _KNOWN_WORDS else range(len(word))
        halves = ((word[:cut], word[cut:]) for cut in cuts)
        return next((" ".join(pair) for pair in halves if _KNOWN_WORDS.issuperset(pair)), word)

    return " ".join(map(parted, plain_words(role, heading).split()))


def _spare(headings: Sequence[str], reading: Reading) -> list[int]:
    return [at for at in range(len(headings)) if at not in reading.roles.values()]


def _named(role: str, sign: Sign, headings: Sequence[str], by: Reading) -> list[tuple[int, int]]:
    """The rank and the number of each spare column whose words name the role, the best first."""
    ranks = ((_rank(role, sign, headings[at]), at) for at in _spare(headings, by))
    return sorted((rank, at) for rank, at in ranks if rank is not None)


@dataclass
class _Search:
    layout: Layout
    headings: Sequence[str]
    values: Values
    reading: Reading

    def column(self, at: int) -> ColumnSample:
        item = self.reading.roles.get("item")
        return ColumnSample(self.values(at), () if item in (None, at) else self.values(item or 0))

    @property
    def is_log(self) -> bool:
        roles = self.reading.roles
        return "item" in roles and self.column(roles["item"]).holds(http.URL)

    def is_open(self, role: str) -> bool:
        """Whether a role has no column, or one that another may do better than."""
        roles = self.reading.roles
        if role in self.reading.inferred or (role in ("time", "date") and "slot" in roles):
            return False
        if role not in roles:
            # A table of links has no sites of its own, and a log may name only the forwarded user.
            served_by = {"id": "source", "user": "forwarded", "range_start": "range"}.get(role, "")
            return served_by not in roles or not self.column(roles[served_by]).filled
        column = self.column(roles[role])
        if role == "item":
            # It may number the rows.
            return plain_words(role, self.headings[roles[role]]) == "id"
        if role == "time" and "date" not in roles:
            # It may be how long the request took.
            return not (column.moments or column.rising)
        return not column.filled or (role == "size" and set(column.filled) <= {"0", "-1"})

    def by_words(self, role: str, sign: Sign) -> None:
        if role == "date" and not self._needs_date():
            return
        named = _named(role, sign, self.headings, self.reading)
        named = [(rank, at) for rank, at in named if sign.confirms(self.column(at))]
        if not named:
            return
        best, taken = named[0]
        rivals = [at for rank, at in named[1:] if rank == best]
        held = self.reading.roles.get(role)
        if role == "item" and held is not None and self.column(held).repeats:
            taken, rivals = held, [taken]
        self._take(role, taken)
        if rivals := [at for at in rivals if not self.column(at).groups_like(self.column(taken))]:
            self._doubt(role, f"and not {self._shown(rivals)}")

    def by_values(self, role: str, sign: Sign) -> None:
        sought = self._lacks_item() if role == "item" else self.is_log
        spare = self._unbarred(role, sign)
        proven = [at for at in spare if sought and sign.proves and sign.proves(self.column(at))]
        hinted = (at for at in spare if _has(sign.hints, role, self.headings[at]))
        proven += [at for at in hinted if sign.clinches and sign.clinches(self.column(at))]
        if proven:
            # A client has more addresses than a server, and a request more URLs than referrers.
            most = role in ("user", "item")
            taken = max(proven, key=lambda at: self.column(at).distinct * most)
            self._take(role, taken)
            rivals = self._shown([at for at in proven if at != taken])
            self._doubt(role, "by its values alone" + f", and not {rivals}" * bool(rivals))

    def remark(self, role: str, sign: Sign) -> None:
        if role == "item" and role in self.reading.roles and self._lacks_item():
            self._doubt(role, "though none of its first values repeats, as if it numbered the rows")
        if role == "time" and "date" in self.reading.roles and role not in self.reading.roles:
            sign = Sign(suggests=lambda column: column.moments, barred=sign.barred)
            parts = [at for at, name in enumerate(self.headings) if _TIME_PART.fullmatch(name)]
            if parts:
                self.reading.doubts[role] = (
                    f"part of the time may be in {self._shown(parts)}, which is not used. If so, "
                    f"join the parts in one column; if not, set {self.layout.key}.columns.time "
                    'to "".'
                )
        spare = [at for at in self._unbarred(role, sign) if self.column(at).filled]
        hinted = [at for at in spare if _has(sign.hints, role, self.headings[at])]
        likely = [at for at in hinted if sign.confirms(self.column(at))]
        others = [(r, s) for r, s in SIGNS[self.layout.key].items() if r != role]
        unnamed = [at for at in spare if not any(_speaks_of(*o, self.headings[at]) for o in others)]
        likely += [at for at in unnamed if sign.suggests and sign.suggests(self.column(at))]
        if sign.hints and sign.suggests:
            # Its values may only be untidy, or in no order.
            named = _named(role, sign, self.headings, self.reading)
            likely += [at for _, at in named if self.column(at).distinct > 1]
        if role == "time":
            likely += [at for at in hinted if self.column(at).numbers]
        if likely := list(dict.fromkeys(likely)):
            first = self.headings[likely[0]]
            setting = first.removeprefix("column ") if first.startswith("column ") else f'"{first}"'
            self.reading.doubts[role] = (
                f"the {role.replace('_', ' ')} may be in {self._shown(likely)}, which is not used. "
                f'If so, set {self.layout.key}.columns.{role} to {setting}; if not, to "".'
            )

    def compare_sizes(self, sign: Sign) -> None:
        """A size that changes between requests for one item may be that of the request."""
        taken = self.reading.roles.get("size")
        if taken is not None and sign.proves and self.column(taken).follows_item is False:
            steady = [at for at in self._unbarred("size", sign) if sign.proves(self.column(at))]
            if steady:
                self._doubt("size", f"though only {self._shown(steady)} stays the same for an item")

    def confirm_ends(self) -> None:
        """A table with ids may be of sites, unless some name stands at both ends of links."""
        ends = [self.reading.roles[role] for role in ("source", "target")]
        if self.layout is NETWORK and not set(self.values(ends[0])) & set(self.values(ends[1])):
            del self.reading.roles["source"], self.reading.roles["target"]
            self.reading.inferred -= {"source", "target"}
            self.reading.doubts["source"] = (
                f"its rows were taken for sites. If they are links, set {self.layout.key}.columns."
                f'source to "{self.headings[ends[0]]}".'
            )

    def _lacks_item(self) -> bool:
        if (at := self.reading.roles.get("item")) is None:
            return True
        return len(self.values(at)) >= _TELLING_ROWS and not self.column(at).repeats

    def _needs_date(self) -> bool:
        """Whether the time is missing, or is only a time of day."""
        time = self.reading.roles.get("time")
        return time is None or self.column(time).holds(r"\d\d?:\d\d\S*( ?[APap][Mm])?")

    def _unbarred(self, role: str, sign: Sign) -> list[int]:
        spare = _spare(self.headings, self.reading)
        return [at for at in spare if not _has(sign.barred, role, self.headings[at])]

    def _take(self, role: str, at: int) -> None:
        self.reading.roles[role] = at
        self.reading.inferred.add(role)

    def _doubt(self, role: str, how: str) -> None:
        self.reading.doubts[role] = (
            f"{self._shown([self.reading.roles[role]])} was taken for the {role}, {how}. "
            f"To confirm or change that, set {self.layout.key}.columns.{role}."
        )

    def _shown(self, columns: list[int]) -> str:
        return " or ".join(
            f"{self.headings[at]!r} (as in {''.join(self.column(at).filled[:1])[:40]!r})"
            for at in columns[:_NAMED]
        )
