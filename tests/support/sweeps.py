"""A small scenario to sweep, and policies that misbehave."""

SMALL = ["network.sites=4", "network.users=20", "workload.slots=3", "workload.requests=60"]
SMALL += ["workload.items=20", "network.capacity=20%", "run.forecaster=ewma"]
SET_SMALL = [word for change in SMALL for word in ("--set", change)]

TROUBLE = """
import os
import time
from pathlib import Path

from edgeflock import CentralPolicy


class Trouble(CentralPolicy):
    '''Counts its runs in the file `log`. On five sites it does `what`, while `trigger` exists.'''

    def __init__(self, what="raise", trigger="/", log=os.devnull):
        self.what, self.trigger, self.log = what, trigger, log

    def place(self, view):
        if view.slot == 0:
            with open(self.log, "a") as log:
                log.write("x")
        while view.world.sites == 5 and Path(self.trigger).exists():
            if self.what == "raise":
                raise ZeroDivisionError("five sites")
            if self.what == "die-once":
                Path(self.trigger).unlink()
            if self.what.startswith("die"):
                os._exit(1)
            time.sleep(0.05)
        return {}
"""


def trouble(folder, **parameters):
    (file := folder / "trouble.py").write_text(TROUBLE)
    return f"{file}:Trouble:" + ",".join(f"{name}={value}" for name, value in parameters.items())


def untimed(result):
    return result.runs.drop("decide_seconds").rows()
