"""Makes the three headline traces from their public files. README.md says where those are.

    python benchmarks/scenarios/make_traces.py DIR

It writes each Parquet file beside its source, and leaves alone one that is there.
"""

import csv
import gzip
import sys
from pathlib import Path
from zlib import crc32

import polars as pl

import edgeflock

BUILD_GAP = 1024
"""A CRAN log does not name the build. Its downloads differ in size by less than this many bytes."""


def seconds(layout: str) -> pl.Expr:
    return pl.concat_str("date", "time", separator=" ").str.to_datetime(layout).dt.epoch("s")


def worldcup(folder: Path) -> pl.DataFrame:
    with gzip.open(folder / "wc_day6_1_sample.csv.gz", "rt", encoding="latin-1") as text:
        rows = list(csv.reader(text))
    log = pl.DataFrame(rows, ["client", "date", "time", "item", "status", "size"], orient="row")
    geant = folder.parent / "topology-zoo" / "Geant2012.graphml"
    sites = edgeflock.load("cdn", [f"network.sites='{geant}'"]).world.network.names
    site_of = {client: sites[crc32(client.encode()) % len(sites)] for client in log["client"]}
    return (
        log.filter(pl.col("status").is_in(["200", "206", "304"]))
        .select(
            time=seconds("%d/%b/%Y %T"),
            site=pl.col("client").replace_strict(site_of),
            item="item",
            size=pl.col("size").cast(pl.Int64, strict=False).max().over("item"),
        )
        .filter(pl.col("size") > 0)
    )


def iqiyi(folder: Path) -> pl.DataFrame:
    return pl.concat(
        pl.read_csv(folder / f"{site}.csv").select(
            time="timestamp", site=pl.lit(site), item="content_id"
        )
        for site in "ABCDEFG"
    )


def cran(folder: Path) -> pl.DataFrame:
    days = (folder / f"2014-05-0{day}.csv.gz" for day in range(1, 8))
    log = pl.concat(pl.read_csv(day, infer_schema=False, null_values="NA") for day in days)
    log = log.select(
        "package", "version", "country", pl.col("size").cast(pl.Int64), time=seconds("%F %T")
    )
    log = log.drop_nulls().filter(pl.col("size") > BUILD_GAP)
    new_build = (pl.col("size").diff() > BUILD_GAP).fill_null(False)
    build = new_build.cum_sum().over("package", "version", order_by="size")
    log = log.with_columns(item=pl.concat_str("package", "version", build, separator="_"))
    return log.select("time", user="country", item="item", size=pl.col("size").max().over("item"))


TRACES = {
    "worldcup98/worldcup-geant.parquet": worldcup,
    "iqiyi/iqiyi-2015-05.parquet": iqiyi,
    "cran/cran-2014-05.parquet": cran,
}

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for name, make in TRACES.items():
        path = Path(sys.argv[1]).resolve() / name
        try:
            if not path.exists():
                make(path.parent).sort("time", maintain_order=True).write_parquet(path)
            print(f"{path}: {len(pl.read_parquet(path)):,} requests")
        except (FileNotFoundError, edgeflock.InputError) as error:
            print(f"{name} is skipped: {error}", file=sys.stderr)
