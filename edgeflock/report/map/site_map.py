"""The data behind the map of a run, for the page's script and for a still figure."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from edgeflock.model.arrays import Floats
from edgeflock.model.units import show_size
from edgeflock.report.map.frames import read_frames
from edgeflock.report.map.layout import SIDE, layout, on_map
from edgeflock.report.map.link_load import BUSY, IDLE, read_link_loads
from edgeflock.report.run import RunFindings
from edgeflock.report.table import shortened

MOST_LINKS = 20_000
_LONGEST_NAME = 60
# The view grows by at most this much on each side, to take in users beyond the outermost sites.
_MOST_MARGIN = SIDE / 4


class SiteMap:
    """The places of a run's sites and links, with their load and holdings over time."""

    def __init__(self, folder: Path, network: Mapping[str, Any], run: RunFindings) -> None:
        self._network, self._run = network, run
        self.labels = list(run.kinds)
        self.first = next(iter(run.ranking.order), self.labels[0])
        """The policy to show at first."""
        self.sites = [shortened(name, _LONGEST_NAME) for name in network["sites"]["id"]]
        self.frames = read_frames(folder, network, self.labels, run.summary["slots"])

        self._position = network["sites"]["position"] or [None] * len(self.sites)
        links = np.array([network["links"]["source"], network["links"]["target"]], np.int64).T
        self.places = layout(self._position, links[:, 0], links[:, 1])
        lengths = np.hypot(*(self.places[links[:, 0]] - self.places[links[:, 1]]).T)
        self._drawn = np.sort(lengths.argsort(kind="stable")[:MOST_LINKS])
        self.links = links[self._drawn]
        self.link_opacity = float(np.clip(60 * SIDE / (lengths[self._drawn].sum() or 1), 0.2, 1))
        """Many long links would hide the sites."""
        self.radius = min(max(0.42 * SIDE / len(self.sites) ** 0.5, 4), 36)
        """That of the busiest site."""
        self.loads = read_link_loads(folder, len(links), self._drawn)
        """By policy, in a timed run."""
        self.most_bytes = max((load.volume.max() for load in self.loads.values()), default=0.0)
        self.load_colours = IDLE, BUSY
        self.users = self._users()
        """By frame, the places of some of the users who move."""

    def _users(self) -> Floats:
        moving, frames = self._network.get("users"), self.frames.slots
        if not moving or len({tuple(row) for row in self._position if row}) < 2:
            return np.zeros((len(frames), 0, 2))
        nearest = np.abs(np.subtract.outer(frames, moving["slots"])).argmin(axis=1)
        return on_map(np.array(moving["position"])[nearest], self._position, self.places)

    @property
    def _fullness(self) -> Floats:
        """The percentage of each cache in use, by policy, frame and site."""
        capacity = np.array(self._network["sites"]["capacity"])
        return np.minimum(100 * self.frames.used / np.where(capacity > 0, capacity, np.inf), 100)

    @property
    def notes(self) -> list[str]:
        """Where the map shows less than the truth."""
        frames, slots = self.frames, self._run.summary["slots"]
        links, unplaced = len(self._network["links"]["source"]), self._position.count(None)
        notes = []
        if len({tuple(row) for row in self._position if row}) < min(2, len(self.sites)):
            notes.append("Without coordinates to go by, sites are laid out by their links.")
        elif unplaced:
            notes.append(
                f"Sites without coordinates ({unplaced:,}) stand beside those that they link to, "
                "or else at the bottom."
            )
        if shown := self.users.shape[1]:
            notes.append(
                f"The small dots are {shown:,} of the users, where the slot's end found them."
            )
        if len(frames.slots) < slots:
            notes.append(f"The slider has {len(frames.slots):,} of the {slots:,} slots.")
        if len(self.links) < links:
            notes.append(f"The shortest {len(self.links):,} of {links:,} links are drawn.")
        if frames.unnamed:
            notes.append(
                f"The {len(frames.named):,} most widely held items are named, and the other "
                f"{frames.unnamed:,} only counted; placements.csv has them all."
            )
        if "per-request" in self._run.kinds.values():
            notes.append("A per-request cache is shown as it was at the slot's end.")
        return notes

    def for_script(self) -> dict[str, Any]:
        """What assets/map.js reads."""
        frames, summary, sites = self.frames, self._run.summary, len(self.sites)
        layer, site = np.divmod(frames.changes[:, 0], sites)
        starts = np.searchsorted(layer, np.arange(1, len(self.labels) * len(frames.slots)))
        changes = np.split(np.column_stack((site, frames.changes[:, 1])), starts)
        items, failures = self._network["items"]["id"], summary["failures"]
        beyond = np.maximum(-self.users, self.users - self.places.max(axis=0))
        return {
            "sites": self.sites,
            "capacity": [
                show_size(capacity, summary["sizes_in_bytes"])
                for capacity in self._network["sites"]["capacity"]
            ],
            "places": self.places.round(1).tolist(),
            "radius": self.radius,
            "users": self.users.round().astype(int).tolist(),
            "margin": beyond.max(axis=(0, 1), initial=0).clip(0, _MOST_MARGIN).round().tolist(),
            "links": self.links.tolist(),
            "slots": frames.slots.tolist(),
            "load": frames.load.tolist(),
            "count": frames.count.tolist(),
            "fullness": self._fullness.round().astype(int).tolist(),
            "items": [shortened(items[item], _LONGEST_NAME) for item in frames.named.tolist()],
            "changes": [pairs.ravel().tolist() for pairs in changes],
            "linkLoad": [
                self.loads[label].for_script(self.most_bytes) if label in self.loads else None
                for label in self.labels
            ],
            "failedAt": [failures.get(label, {}).get("slot") for label in self.labels],
            "faults": [
                self._fault(fault)
                for fault in self._network["faults"]
                if ((fault["start"] <= frames.slots) & (frames.slots < fault["end"])).any()
            ],
        }

    def _fault(self, fault: Mapping[str, Any]) -> dict[str, Any]:
        links: Sequence[int] = np.flatnonzero(np.isin(self._drawn, fault["links"])).tolist()
        return {key: fault[key] for key in ("kind", "start", "end", "sites")} | {"links": links}
