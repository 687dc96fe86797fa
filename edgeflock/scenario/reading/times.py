"""The times of requests, however they are spelled, in seconds."""

from dataclasses import replace

import numpy as np
import polars as pl

from edgeflock.model.arrays import Bools, Floats, Ints, floats, ints
from edgeflock.model.errors import InputError
from edgeflock.model.units import DATE_ORDERS, TIME_COUNTS
from edgeflock.scenario.reading.table import InputTable

_KEY = "workload.requests.time_format"
_SERIAL = f'may be a spreadsheet\'s date. Set {_KEY} to "days" or "seconds".'
# Far quicker than taking a time apart, and enough for what machines write.
_COMMON = (
    "%Y-%m-%dT%H:%M:%S%.f%#z",
    "%Y-%m-%dT%H:%M:%S%.f",
    "%Y-%m-%d %H:%M:%S%.f",
    "%d/%b/%Y:%H:%M:%S %z",
)
_PARTS = (
    r"(?i)^\[?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:(?<a>[0-9]{1,4}|[a-z]{3,9})(?<mark>[-/. ]) ?(?<b>[0-9]{1,2}|[a-z]{3,9}),?[-/. ] ?"
    r"(?<c>[0-9]{1,4})(?:,?[T :] *|$))?"
    r"(?:(?<hour>[0-9]{1,2}):(?<minute>[0-5][0-9])(?::(?<second>[0-6][0-9](?:[.,][0-9]+)?))?"
    r"\s?(?<half>[ap]m)? ?(?:Z|UTC|GMT)?"
    r"(?:(?<sign>[+-])(?<hours>[01][0-9]):?(?<minutes>[0-5][0-9])?)?)?\]?$"
)
# Other spellings, each rewritten as one that `_PARTS` knows.
_RESPELLINGS = {
    # The name of a zone beside its offset, as JavaScript, Go and Java write it.
    r"([+-][0-9]{2}:?[0-9]{2}|Z) ?(?:\(.*\)|\[.*\]|[A-Z]{3,5}(?: m=.*)?)$": "${1}",
    # The year last, as Twitter, date and ctime write it.
    r"([A-Za-z]{3}) +([0-9]{1,2}) ([0-9]{1,2}:.*) ([0-9]{4})(\]?)$": "${1} ${2} ${4} ${3}${5}",
    # ISO 8601's basic format, and times that were made fit for a file's name.
    r"^([0-9]{4})-?([0-9]{2})-?([0-9]{2})[T_ -]([0-9]{2})[-:.]?([0-9]{2})[-:.]?([0-9]{2})": (
        "${1}-${2}-${3} ${4}:${5}:${6}"
    ),
    r"([0-9])(?:st|nd|rd|th)\b": "${1}",
    r" (?:at|@) ": " ",
}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_COMMON_LOG = (
    rf"^(?:0[1-9]|[12][0-9]|3[01])/(?:{'|'.join(_MONTHS).title()})/[12][0-9]{{3}}:"
    r"(?:[01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9] [+-][01][0-9][0-5][0-9]$"
)
_YEAR_1000 = -30_610_224_000
# What a number may count: the seconds in one, and the Unix time that it counts from.
_COUNTS: dict[str, tuple[float, int]] = {name: (each, 0) for name, each in TIME_COUNTS.items()}
_TICKS = {"Windows ticks": (1e-7, -11_644_473_600), ".NET ticks": (1e-7, -62_135_596_800)}
_COUNTS |= _TICKS
# From 1995 to 2039. A large number that is no time in these years may be in another unit.
_LIKELY = range(788_918_400, 2_208_988_800)
_DIGITS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S", 17: "%Y%m%d%H%M%S%3f"}


class TimeParser:
    """Parses a file's times block by block. Only the whole shows whether the day comes first."""

    def __init__(self, time_format: str | None) -> None:
        self.format = time_format
        self.readings: dict[str, list[Floats]] = {
            order: [] for order in ([time_format] if time_format in DATE_ORDERS else DATE_ORDERS)
        }
        self.unsettled: InputError | None = None
        self.ways: set[str] = set()
        self.doubts: list[str] = []

    def add(self, table: InputTable) -> Floats:
        """Returns this block's times, in one of the readings that are still possible."""
        table = _in_one_column(table, self.format)
        table.require("time")
        if (seconds := self._counted(table)) is not None:
            readings = dict.fromkeys(self.readings, seconds)
        else:
            readings = self._spelled(table)
        sound = {order: each for order, each in readings.items() if not np.isnan(each).any()}
        if not sound:
            wrong = max(map(np.isnan, readings.values()), key=np.argmax)
            pattern = '"%d/%m/%y %H:%M"'
            table.refuse(wrong, "time", f"cannot be read. Mend it, or set {_KEY}, as in {pattern}.")
        if "duration" in table:
            # The time is then that of the reply's end.
            taken = np.nan_to_num(table.durations("duration"))
            sound = {order: each - taken for order, each in sound.items()}
        if len(sound) == 2 and self.unsettled is None:
            try:
                cure = f'Set {_KEY} to "day-first" or "month-first".'
                differ = np.not_equal(*sound.values())
                table.refuse(differ, "time", f"may have the day or the month first. {cure}")
            except InputError as error:
                self.unsettled = error
        self.readings = {order: [*self.readings[order], each] for order, each in sound.items()}
        return next(iter(sound.values()))

    def seconds(self) -> Floats | None:
        """Every time that was added; None if none was. The blocks are let go."""
        (order, blocks), *others = self.readings.items()
        self.readings = {order: [] for order in self.readings}
        if others and self.unsettled:
            raise self.unsettled
        if not others:
            self.ways.add(order)
        return np.concatenate(blocks) if blocks else None

    def _counted(self, table: InputTable) -> Floats | None:
        """The times, if they are numbers or typed as times already."""
        column, first = table.frame["time"], table.text("time").head(1)
        if isinstance(column.dtype, pl.Datetime):
            return _seconds(column)
        counted = first.str.contains(r"^[+-]?[0-9][0-9 ,]*\.?[0-9]*([eE][+-]?[0-9]+)?$").item()
        if self.format not in _COUNTS and (not counted or "%" in (self.format or "")):
            return None
        if self.format not in _COUNTS and "time" not in table.scales:
            self.format, likely = _unit(table)
            if not likely:
                self.doubts.append(
                    f"{table.name}: times such as {first.item()} were taken for {self.format}, "
                    f"though that is no date from 1995 to 2039. To confirm or change that, set "
                    f'{table.key}.time_format, as in "{self.format}" or "%y%m%d%H%M%S".'
                )
            if self.format not in _COUNTS:
                return None
        values = table.numbers("time", least=-1e30)
        table.refuse(np.isnan(values), "time", "is missing. Fill it in, or drop the row.")
        if self.format in _COUNTS:
            self.ways.add(f"in {self.format}")
            seconds, start = _COUNTS[self.format]
            return values / table.scales.get("time", 1) * seconds + start
        return values

    def _spelled(self, table: InputTable) -> dict[str, Floats]:
        text = table.text("time")
        if self.format is None and (logged := _common_log_times(text)) is not None:
            return dict.fromkeys(self.readings, logged)
        distinct = text.unique(maintain_order=True)
        row = table.find("time", distinct)
        # Go writes a time that was never set as the year 1. It is left out as those of 1970 are.
        if (unset := distinct.str.starts_with("0001-01-01")).any():
            distinct = distinct.str.replace("0001", "1970").zip_with(unset, distinct)
        if self.format and "%" in self.format:
            self.ways.add(f"as {self.format}")
            return dict.fromkeys(self.readings, _by_pattern(distinct, self.format)[row])
        seconds = np.full(len(distinct), np.nan)
        for pattern in _COMMON:
            if not np.isnan(_by_pattern(distinct.head(1), pattern)[0]):
                seconds = _by_pattern(distinct, pattern)
                break
        if not (rest := np.isnan(seconds)).any():
            return dict.fromkeys(self.readings, seconds[row])
        others = distinct.filter(rest)
        if not others.str.contains(_PARTS).all():
            for pattern, respelled in _RESPELLINGS.items():
                others = others.zip_with(
                    others.str.contains(_PARTS), others.str.replace(pattern, respelled)
                )
        parts = others.str.extract_groups(_PARTS).struct.unnest()
        readings = {}
        for order in self.readings:
            seconds[rest] = _assembled(parts, order, told=self.format in DATE_ORDERS)
            readings[order] = seconds[row]
        return readings


def _common_log_times(text: pl.Series) -> Floats | None:
    """Reads "05/Mar/2024:09:15:00 +0100" by each digit's place, which is quicker than strptime.

    None unless every time is a real one in just that form.
    """
    if not (text.head(1).str.contains(_COMMON_LOG).all() and text.str.contains(_COMMON_LOG).all()):
        return None
    rows = np.frombuffer(text.str.join("").item().encode(), np.uint8).reshape(len(text), -1)
    characters = rows.T.astype(np.int32, order="C")

    def pair_at(place: int) -> Ints:
        return ints(10 * characters[place] + characters[place + 1] - 11 * ord("0"))

    # The sum of its last two letters tells each month from the others.
    month_of = np.zeros(256, np.int64)
    month_of[[ord(name[1]) + ord(name[2]) for name in _MONTHS]] = range(12)
    month = (100 * pair_at(7) + pair_at(9) - 1970) * 12 + month_of[characters[4] + characters[5]]
    first_days = np.arange(month.min(), month.max() + 2).astype("M8[M]").astype("M8[D]").astype(int)
    month -= month.min()
    day = first_days[month] + pair_at(0) - 1
    if (day >= first_days[month + 1]).any():
        return None
    offset = np.where(characters[21] == ord("-"), -1, 1) * (pair_at(22) * 60 + pair_at(24))
    return floats(((day * 24 + pair_at(12)) * 60 + pair_at(15) - offset) * 60 + pair_at(18))


def _in_one_column(table: InputTable, time_format: str | None) -> InputTable:
    if "date" not in table:
        return table
    if "time" not in table:
        day = floats(table.text("date").cast(pl.Float64, strict=False).to_numpy())
        if time_format is None:
            table.refuse(_may_be_serial(day), "date", _SERIAL)
        return replace(table, frame=table.frame.rename({"date": "time"}))
    # A spreadsheet gives a bare time of day the date that its calendar starts on.
    time = table.text("time").str.replace(r"^(1899-12-3[01]|190[04]-01-01)[T ]", "")
    if not time.drop_nulls().head(1).str.contains(r"^[0-9]{1,2}:[0-9]{2}").any():
        # Any other time must be whole by itself, which a small number need not be.
        table.refuse(
            time.str.contains(r"^[0-9]{1,8}([.,][0-9]*)*$").fill_null(False),
            "time",
            "may belong with the date. Write it as 09:15:00, or set "
            'workload.requests.columns.date to "".',
        )
        return table
    table.require("date", "time")
    # A spreadsheet gives a bare date the time of midnight.
    date = table.text("date").str.replace(r"[T ]00:00:00(\.0+)?$", "")
    date = date.str.replace(r"^([0-9]{4})([0-9]{2})([0-9]{2})$", "${1}-${2}-${3}")
    return replace(table, frame=table.frame.with_columns(time=date + " " + time))


def _unit(table: InputTable) -> tuple[str, bool]:
    """What numbers count, or the pattern of dates written as digits; and whether that is likely."""
    values, text = table.numbers("time", least=-1e30), table.text("time")
    for digits, pattern in _DIGITS.items():
        dated = text.str.contains(f"^(19|20)[0-9]{{{digits - 2}}}$").all()
        if dated and not np.isnan(_by_pattern(text, pattern)).any():
            return pattern, True
    hourly = text.str.contains("^(19|20)[0-9]{8}$")
    if hourly.all() and not np.isnan(_by_pattern(text + "00", "%Y%m%d%H%M")).any():
        cure = f'Add its minutes, or set {_KEY} to "seconds".'
        table.refuse(hourly, "time", f"may be a date with an hour. {cure}")
    if _may_be_serial(values).all():
        table.refuse(values % 1 > 0, "time", _SERIAL)
    middle = np.median(np.nan_to_num(values))
    # As seconds, 1e11 would be the year 5138; as milliseconds it is 1973.
    by_size = list(TIME_COUNTS)[int(np.searchsorted([1e11, 1e14, 1e17], middle))]
    for unit in (by_size, *_TICKS):
        seconds, start = _COUNTS[unit]
        if _LIKELY.start <= middle * seconds + start < _LIKELY.stop:
            return unit, True
    # Small numbers are seconds since a trace began.
    return by_size, bool(middle < _LIKELY.start)


def _may_be_serial(values: Floats) -> Bools:
    """Spreadsheets count days from 1900, which makes these the years 1982 to 2064."""
    return (values > 30_000) & (values < 60_000)


def _seconds(times: pl.Series) -> Floats:
    return floats((times.dt.epoch("us") / 1e6).fill_null(np.nan).to_numpy())


def _by_pattern(text: pl.Series, pattern: str) -> Floats:
    try:
        seconds = _seconds(text.str.to_datetime(pattern, time_unit="us", strict=False, cache=False))
    except pl.exceptions.PolarsError as error:
        why = str(error).partition("\n")[0]
        raise InputError(f"{_KEY}: {pattern!r} cannot be used: {why}") from None
    # %Y takes a year of two digits as it stands.
    return np.where(seconds < _YEAR_1000, np.nan, seconds)


def _assembled(parts: pl.DataFrame, order: str, told: bool) -> Floats:
    """Seconds from the groups of `_PARTS`; NaN where they make no time."""

    def number(name: str) -> Floats:
        digits = parts[name].str.replace(",", ".").cast(pl.Float64, strict=False)
        named = parts[name].str.to_lowercase().str.head(3)
        month = named.replace_strict(_MONTHS, range(1, 13), default=None, return_dtype=pl.Float64)
        return floats(digits.fill_null(month).fill_null(np.nan).to_numpy())

    def has(name: str, pattern: str) -> Bools:
        return parts[name].str.contains(pattern).fill_null(False).to_numpy()

    a, b, c, hour = map(number, ("a", "b", "c", "hour"))
    year_first, worded = has("a", "^[0-9]{4}$"), has("a", r"\D") | has("b", r"\D")
    either = ~worded & (told | ~has("mark", r"\."))
    month_first = has("a", r"\D") | (either & (order == "month-first"))
    year = np.where(year_first, a, c)
    month = np.where(month_first & ~year_first, a, b)
    day = np.where(year_first, c, np.where(month_first, b, a))
    # In 03/04/05 any of the three may be the year.
    short = np.where(worded | told, year + np.where(year < 69, 2000, 1900), np.nan)
    year = np.where(year < 100, short, year)
    good = (year >= 1000) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(good, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("M8[M]")
    first, after = ((months + step).astype("M8[D]").astype(float) for step in (0, 1))
    days = np.where(good & (first + day <= after), first + day - 1, np.nan)
    days[~has("a", ".") & has("hour", ".")] = 0

    hour = np.where(has("half", "."), hour % 12 + 12 * has("half", "[pP]"), hour)
    minute, second, hours, minutes = (
        np.nan_to_num(number(name)) for name in ("minute", "second", "hours", "minutes")
    )
    offset = np.where(has("sign", "-"), -1, 1) * (hours * 3600 + minutes * 60)
    clock = np.where(hour > 24, np.nan, np.nan_to_num(hour) * 3600 + minute * 60 + second)
    return floats(days * 86400 + clock - offset)
