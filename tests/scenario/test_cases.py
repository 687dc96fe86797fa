"""Small logs and maps in the formats of real programs, each beside its right figures."""

import json
from pathlib import Path

import pytest

from edgeflock.scenario import load
from edgeflock.scenario.outline import figures
from support.places import edgeflock
from support.scenarios import refusal

CASES = Path(__file__).parent / "cases"
# Their figures allow either a reading or a refusal.
REFUSED = ("edgesimpy", "yafs", "one-column-no-header")


@pytest.mark.parametrize("case", sorted(CASES.glob("*/*")), ids=lambda case: case.name)
def test_each_case_gives_its_figures(case):
    expected = json.loads((case / "expected.json").read_text())
    word = expected.pop("refused", None)
    if word and (case.name in REFUSED or not expected):
        assert word in refusal(load, case)
    else:
        assert figures(load(case)).items() >= expected.items()


def test_check_shows_the_fields_the_rows_left_out_and_the_logs_own_hits():
    case = CASES / "logs" / "fastly"
    found = json.loads(edgeflock("check", str(case), "--json").stdout)
    assert (found["requests"], found["logged_cache"]["hit_ratio"]) == (33, 1)
    assert sum(each["rows"] for each in found["left_out"]) == 3
    shown = " ".join(edgeflock("check", str(case)).stdout.split())
    for said in ("user client_ip 192.0.2.10", "Left out", "it hit 100.0% of 33 requests"):
        assert said in shown
