"""A release's built-in scenarios give that release's placements and scores."""

import json
import runpy

import pytest

from support.release import PROGRAMS, RELEASES, STORED, release_python, release_scenario

pytestmark = pytest.mark.slow

RELEASED = {each: json.loads((STORED / each / "results.json").read_text()) for each in RELEASES}
# Under faults, the coordinator sends lost calls and orders again. The releases' did not.
CENTRALIZED, RESENT = ("planner", "ol-medc"), ("messages", "message_bytes")


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in RELEASES for name in RELEASED[release]]
)
def test_policies_place_and_score_as_released(release, name, tmp_path):
    file, released = release_scenario(release, name, tmp_path), RELEASED[release][name]
    found = runpy.run_path(str(PROGRAMS / "results.py"))["results"](file, list(released))
    for policy, measures in released.items():
        unlike = RESENT if name == "outage" and policy in CENTRALIZED else ()
        stored = {measure: value for measure, value in measures.items() if measure not in unlike}
        if policy == "flock":
            # edgeflock's own policy may come to decide better. The margin is for rounding.
            assert sum(found[policy]["score"]) >= 0.999 * sum(stored["score"])
        elif not stored.items() <= found[policy].items():
            # Another processor or BLAS may round a forecast otherwise. So ask the release here.
            printed = release_python(release, PROGRAMS / "results.py", file, policy, cwd=tmp_path)
            for measure in stored:
                assert found[policy][measure] == json.loads(printed)[policy][measure], policy
