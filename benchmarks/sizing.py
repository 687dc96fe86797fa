"""Ten capacities of `lru` on the CRAN trace, from `edgeflock size`'s one pass, against one replay.

Neither time includes reading the trace. `--quick` takes six slots.
"""

from harness import QUICK, data, figure, seconds

import edgeflock
from edgeflock.study.registry import policy_from
from edgeflock.study.run import Options
from edgeflock.study.sizing import Sizing, size
from edgeflock.study.sizing.options import capacities_from
from edgeflock.study.sweep import Workers

if __name__ == "__main__":
    workload = {"requests": str(data("cran") / "cran-2014-05.parquet"), "slot_length": "1h"}
    scenario = edgeflock.build(
        network={"sites": str(data("topology-zoo") / "Geant2012.graphml"), "capacity": "0.2%"},
        workload=workload | ({"slots": 6} if QUICK else {}),
        objective={"name": "traffic"},
        run={"authenticate": False},
    )
    sizing = Sizing(scenario, {"lru": policy_from("lru")}, capacities_from([], scenario))
    replay = seconds(lambda: edgeflock.run(scenario, "lru", engine="inline"))
    curve = seconds(lambda: size(sizing, Workers(), Options("inline")))
    own = scenario.world.network.capacity.mean()
    points = size(sizing, Workers(), Options("inline"))["curves"]["lru"]
    passed = next(point["bill"] for point in points if point["capacity"] == own)
    replayed = edgeflock.run(scenario, "lru", engine="inline").totals["bill"].item()
    figure("the pass's bill over the replay's", passed / replayed)
    figure("one replay of lru, seconds", replay)
    figure(f"{len(sizing.capacities)} capacities, seconds", curve)
    figure("  over one replay", curve / replay, at_most=3)
