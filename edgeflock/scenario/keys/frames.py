"""Turns the data frames and graphs that a Python caller gives into files in memory.

A frame is written as Parquet and a graph as node-link JSON, under a made-up name that takes its
place in the document. From there on the usual readers apply, with the same column names, checks and
fingerprint as for a file.
"""

import io
import json
from collections.abc import Mapping
from os import PathLike, fspath
from typing import Any

import numpy as np
import polars as pl

from edgeflock.model.errors import InputError
from edgeflock.scenario import limits
from edgeflock.scenario.reading.files import Source


def as_written(value: Any, key: str, found: dict[str, tuple[Source, ...]]) -> Any:
    """`value` as TOML would give it. A frame or a graph becomes the name of a file in `found`."""
    limits.at_most(limits.NESTING, key.count("."), "levels of nesting", key)
    if isinstance(value, Mapping):
        inner = {str(name): each for name, each in value.items() if each is not None}
        return {name: as_written(each, f"{key}.{name}", found) for name, each in inner.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [as_written(each, f"{key}.{at}", found) for at, each in enumerate(value)]
    if isinstance(value, np.generic | PathLike):
        return value.item() if isinstance(value, np.generic) else fspath(value)
    if hasattr(value, "adj"):
        name, content = f"<{key.removesuffix('.file')} graph>", _node_link(value)
    elif isinstance(value, pl.LazyFrame) or hasattr(value, "columns"):
        name, content = f"<{key.removesuffix('.file')} frame>", _parquet(value, key)
    else:
        return value
    found[name] = (Source(name, content),)
    return name


def _parquet(frame: Any, key: str) -> bytes:
    if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        # polars' own conversion of a pandas frame needs pyarrow.
        frame = frame.reset_index() if any(frame.index.names) else frame
        frame = pl.DataFrame([_column(str(name), column) for name, column in frame.items()])
    content = io.BytesIO()
    try:
        frame.lazy().collect().rechunk().write_parquet(content)
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{key}: {error}. Give its columns plain types.") from None
    return content.getvalue()


def _column(name: str, column: Any) -> pl.Series:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return pl.Series(name, column.to_numpy(), nan_to_null=True)
    if column.dtype.kind == "M":
        return pl.Series(name, column.to_numpy("datetime64[us]"))
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return pl.Series(name, [None if blank else str(cell) for cell, blank in cells], pl.String)


def _node_link(graph: Any) -> bytes:
    def plain(data: Mapping[Any, Any]) -> dict[str, Any]:
        kinds = str | int | float | np.number
        return {str(key): str(each) for key, each in data.items() if isinstance(each, kinds)}

    nodes = [
        plain(data) | {"id": str(node), "label": str(node)} for node, data in graph.nodes(data=True)
    ]
    edges = [
        plain(data) | {"source": str(one), "target": str(other), "key": number}
        for number, (one, other, data) in enumerate(graph.edges(data=True))
    ]
    return json.dumps({"nodes": nodes, "edges": edges}).encode()
