"""Brings a block of a log to one form: whole URLs, bare clients, and only the rows that count."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from edgeflock.model.arrays import Bools, Floats, floats
from edgeflock.scenario.context import Context
from edgeflock.scenario.reading import http_values as http
from edgeflock.scenario.reading.request_columns import OWN_LOG_HEADING
from edgeflock.scenario.reading.table import InputTable

HOST_END = "\x1f"
"""Ends the host in an item's name, until the whole log has shown whether it has several hosts."""

_REQUEST_LINE = rf"^({http.HTTP_METHOD}) [/*h]|^[A-Z]+ .* HTTP/"


def countable_rows(context: Context, file: str, table: InputTable) -> InputTable:
    """The rows that a cache could have answered.

    Their `status` is a number or NaN, and their `hit` is 1, 0 or NaN.
    """
    table = _with_whole_urls(table)
    status = _statuses(context, file, table)
    if "hit" in table:
        hit = _each(table.text("hit"), http.cache_hit)
    else:
        # Some logs write the cache's result as the status, or in it.
        hit = _each(table.text("status"), lambda s: None if s.isdigit() else http.cache_hit(s))
    statuses = context.settings.workload.statuses
    get = np.ones(len(table), bool)
    if "method" in table and not (get := _is(table.text("method") == "GET")).all():
        # The column may hold the whole request line.
        method = table.text("method").str.splitn(" ", 2).struct[0]
        get = _is(method.str.to_uppercase().is_in(http.READ_METHODS))
    served = np.isin(status, statuses) | np.isnan(status) | (not statuses)
    for wrong, why in (
        (~get, "requests whose method is not GET"),
        (get & ~served, "requests whose status is not in workload.statuses"),
    ):
        if wrong.any():
            context.leave_out(file, why, int(wrong.sum()), table.place(wrong.argmax()))
    columns = [pl.Series("status", status), pl.Series("hit", hit), _users(table)]
    if "size" in table and "status" in table and (table.text("size") == "-1").any():
        # Some servers log a size that they do not know as -1.
        columns.append(table.text("size").replace("-1", None))
    if "ttl" in table and is_own_log(context, file):
        # A site logs no lifetime for a reply that it may not store. Older lines have no duration.
        ttl = table.text("ttl")
        columns.append(ttl.fill_null("0").zip_with(table.text("duration").is_not_null(), ttl))
    return replace(table, frame=table.frame.with_columns(columns)).where(get & served)


def is_own_log(context: Context, file: str) -> bool:
    """Whether an edgeflock site wrote it. Such a log has whole sizes even for partial replies."""
    return context.fields.get((file, "hit"), [""])[0] == OWN_LOG_HEADING


def _is(test: pl.Series) -> Bools:
    """A row that does not say passes."""
    return test.fill_null(True).to_numpy()


def _each(text: pl.Series, read: Callable[[str], float | None]) -> Floats:
    """`read` of each value, called once for each distinct one; NaN for None."""
    distinct = text.drop_nulls().unique()
    values = pl.Series([read(value) for value in distinct], dtype=pl.Float64, strict=False)
    if values.null_count() == len(values):
        return np.full(len(text), np.nan)
    return floats(text.replace_strict(distinct, values, default=None).to_numpy())


def _statuses(context: Context, file: str, table: InputTable) -> Floats:
    """NaN for a row that gives none: some logs write HIT or MISS there."""
    text = table.text("status")
    # IIS adds a substatus, as in 404.2.
    number = text.cast(pl.Float64, strict=False).floor()
    if number.null_count() == text.null_count():
        return floats(number.to_numpy())
    status = np.where(number.is_null(), _each(text, http.status_code), number.to_numpy())
    unread = text.filter(np.isnan(status)).drop_nulls()
    if len(unread := unread.filter(~unread.str.contains(f"^(?:-|{http.CACHE_RESULT})$"))):
        warning = f"{file}: some statuses are not HTTP's, and their rows count as requests"
        if not any(each.startswith(warning) for each in context.warnings):
            context.warnings.append(f"{warning}: the first is {unread[0][:40]!r}.")
    return status


def _users(table: InputTable) -> pl.Series:
    """The client that a proxy forwarded for, or else the one that connected."""
    user = table.text("user")
    if "forwarded" in table:
        forwarded = table.text("forwarded")
        forwarded = _of_distinct(forwarded, lambda each: each.str.extract(f"^{http.FORWARDED}$"))
        user = forwarded.fill_null(user)
    return http.client(user).alias("user")


def _of_distinct(text: pl.Series, change: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """`change` of a column, worked out once for each distinct value."""
    distinct = text.drop_nulls().unique()
    return text.replace(distinct, change(distinct))


def _with_whole_urls(table: InputTable) -> InputTable:
    """Takes the URL out of "GET /a HTTP/1.1", and adds a query and a host from their columns."""
    frame, item = table.frame, table.text("item")
    has_spaces = item.str.contains(" ", literal=True).any()
    if has_spaces and (is_request := item.str.contains(_REQUEST_LINE).fill_null(False)).any():
        method, url = item.str.splitn(" ", 2).struct.unnest()
        url = url.str.strip_suffix(" HTTP/1.1").str.replace(r" HTTP/[\d.]+$", "")
        item = url.zip_with(is_request, item)
        frame = frame.with_columns(method=method.zip_with(is_request, table.text("method")))
    if "query" in table:
        query = table.text("query").str.strip_prefix("?").replace(["-", ""], None)
        whole = item + ("?" + query).fill_null("")
        item = item.zip_with(item.str.contains("?", literal=True).fill_null(True), whole)
    if "host" in table:
        host = table.text("host").replace("-", None).str.to_lowercase()
        whole = (host.str.replace(r"\.?(:80|:443)?$", "") + HOST_END).fill_null("") + item
        item = item.zip_with(item.str.contains("^[a-z]+://").fill_null(True), whole)
    return replace(table, frame=frame.with_columns(item=item))
