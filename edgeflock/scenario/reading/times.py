"""Times of requests, in seconds."""

import numpy as np

from edgeflock.model.arrays import Floats
from edgeflock.scenario.reading.table import Table


class Clock:
    def __init__(self, time_format: str | None) -> None:
        self.blocks: list[Floats] = []

    def add(self, table: Table) -> None:
        table.require("time")
        self.blocks.append(table.numbers("time"))

    def seconds(self, notes: list[str]) -> Floats | None:
        return np.concatenate(self.blocks) if self.blocks else None
