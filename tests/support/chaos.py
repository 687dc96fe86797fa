"""Seeded runs of kills, restarts, partitions and purges among sites under load.

Each run is a few random events, after which all is mended. The origin changes what each purge
covers just before it, so a purged body is one of an earlier version. A site has caught up with a
purge once it has confirmed it, or once its count of purges is the count that were made.
"""

import random
from collections import Counter

from support.fleet import Load, hosts
from support.waiting import wait_until

NAMES = ("a", "b", "c", "d")
CLOCKS = {"b": 60, "c": -45}
PATHS = [
    f"/{folder}/{number}-{size}"
    for folder in ("news", "shop", "film")
    for number, size in enumerate((900, 4000, 20_000, 90_000, 300_000, 1_200_000))
]
EVENTS = 6


def play(folder, seeds, done=lambda seed, faults: None):
    """Counts of the events and of the bodies checked, and the faults with their seeds."""
    with hosts(folder, NAMES, slot="1s", capacity="2500kB") as fleet:
        fleet.clocks = CLOCKS
        fleet.start(*NAMES)
        with Load(fleet.connect, NAMES, PATHS, seeds[0], pause=0.08) as load:
            load.versions = fleet.origin.versions
            run, faults = _Runs(fleet, load), []
            for seed in seeds:
                run.play(random.Random(seed))
                done(seed, load.faults)
                while load.faults:
                    faults.append((seed, *load.faults.pop()))
        faults += [(seeds[-1], *fault) for fault in load.faults]
        said = [line for name in NAMES for line in fleet.said(name).splitlines()]
        faults += [(None, "error", line) for line in said if "error" in line.lower()]
        return run.events + load.seen + Counter(cut=load.cut_outdated), faults


class _Runs:
    def __init__(self, fleet, load):
        self.fleet, self.load, self.events = fleet, load, Counter()

    def play(self, draw):
        fleet = self.fleet
        for _ in range(EVENTS):
            up, down = sorted(fleet.pids), sorted(set(NAMES) - fleet.pids.keys())
            event = draw.choice(
                ["purge", "purge", "part", *["kill"] * (len(up) > 1), *["start"] * bool(down)]
            )
            self.events[event] += 1
            if event == "purge":
                self._purge(draw.choice(up), draw)
            elif event == "part":
                name, *others = draw.sample(NAMES, draw.randint(2, len(NAMES)))
                fleet.part(name, *others)
            elif event == "kill":
                self.load.lose(name := draw.choice(up))
                fleet.kill(name)
            else:
                self._start(draw.choice(down))
            self.load.wait_for(draw.randint(1, 6))
            self._note_who_has_caught_up()
        fleet.heal()
        self._start(*sorted(set(NAMES) - fleet.pids.keys()))
        wait_until(lambda: self._note_who_has_caught_up() == len(NAMES), 60)
        for name in NAMES:
            for path in draw.sample(PATHS, 6):
                self._check(name, path)

    def _start(self, *names):
        self.fleet.start(*names)
        for name in names:
            self.load.regain(name)

    def _purge(self, name, draw):
        path = draw.choice(PATHS)
        folder = path.split("/")[1]
        within = [each for each in PATHS if each.startswith(f"/{folder}/")]
        what, covered = draw.choice(
            [
                *[({"url": f"https://www.example{path}"}, [path])] * 3,
                *[({"prefix": f"/{folder}/"}, within), ({"tags": [folder]}, within)] * 2,
                ({"everything": True}, PATHS),
            ]
        )
        # What is asked for during its purge is the likeliest to come back.
        with Load(self.fleet.connect, self.fleet.pids, covered[:2], users=1, pause=0.002) as eager:
            eager.versions = self.fleet.origin.versions
            eager.wait_for(4)
            eager.most = eager.seen.total() + 20
            self.fleet.origin.versions.update(covered)
            report = self.fleet.purge(name, **what)
        self.load.faults += eager.faults
        self.load.cut_outdated += eager.cut_outdated
        for confirmed in report["dropped"]:
            self._raise_floors(confirmed, covered)
            self._check(confirmed, covered[0])

    def _check(self, name, path):
        try:
            self.load.ask(name, path)
        except AssertionError as error:
            self.load.faults.append(("wrong", str(error)))

    def _note_who_has_caught_up(self):
        counts = {name: self.fleet.metrics(name)["purges_total"] for name in self.fleet.pids}
        level = [name for name, count in counts.items() if count == self.events["purge"]]
        for name in level:
            self._raise_floors(name, PATHS)
        return len(level)

    def _raise_floors(self, name, paths):
        for path in paths:
            self.load.floors[name, path] = self.fleet.origin.versions[path]
