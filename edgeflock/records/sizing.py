"""The files that `edgeflock size` writes."""

from pathlib import Path

FORMAT = 1
MANIFEST, SIZING, CURVES = "size-begun.json", "size.json", "curves.csv"
MEASURES = ("bill", "byte_hit_ratio", "mean_latency", "hit_ratio", "origin_bytes")
"""What each point of a curve has, beside its capacity."""
TIMED_MEASURES = ("mean_response_seconds", "p50_response_seconds", "p99_response_seconds")
"""What it also has under `[timing]`."""
TARGETS = {"bill": False, "byte_hit_ratio": True, "hit_ratio": True, "mean_latency": False}
TARGETS |= dict.fromkeys(TIMED_MEASURES, False)
"""The measures that may have a target, and whether more of each is better."""


def is_sizing(folder: Path) -> bool:
    return (folder / SIZING).is_file()
