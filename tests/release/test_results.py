"""The release's `city` and `outage` give the release's placements and scores."""

import json
import runpy

import pytest

from support.release import PROGRAMS, STORED, release_python, release_scenarios


@pytest.mark.parametrize("name", ["city", "outage"])
def test_slot_policies_place_and_score_as_released(name, tmp_path):
    (file,) = (each for each in release_scenarios(tmp_path) if each.stem == name)
    found = runpy.run_path(str(PROGRAMS / "results.py"))["results"](file)
    released = json.loads((STORED / "results.json").read_text())[name]
    if found != released:
        # Another processor or BLAS may round a forecast otherwise. Then the release is asked here.
        printed = release_python(PROGRAMS / "results.py", file, cwd=tmp_path, timeout=900)
        released = json.loads(printed)[name]
    for policy, its in released.items():
        assert found[policy] == its, policy
