import json
import re

import pytest

from support.places import TOP, edgeflock

SMALL = ("city", "--set", "workload.slots=4")


def test_it_scores_the_built_in_forecasters():
    scores = json.loads(edgeflock("forecast", *SMALL, "--json").stdout)["forecasters"]
    assert list(scores) == ["nmf", "ewma", "last", "perfect knowledge"]
    assert scores["last"]["top_share"] < scores["perfect knowledge"]["top_share"]
    assert scores["nmf"]["message_bytes"] > scores["ewma"]["message_bytes"] == 0


def test_the_manual_s_own_forecaster_runs(tmp_path):
    manual = (TOP / "docs" / "forecasting.md").read_text()
    (tmp_path / "[b]week.py").write_text(re.search("```python\n(.*?)```", manual, re.DOTALL)[1])
    done = edgeflock("forecast", *SMALL, "--forecaster", "[b]week.py:Week", cwd=tmp_path)
    assert re.search(r"\[b\]week.py:Week +0\.\d{3}", done.stdout), done.stderr


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (("--forecaster", "nmf:decay=2"), 2, "decay must be from 0 to 1"),
        (("--set", "workload.slots=1"), 2, "nothing to score"),
        (("--forecaster", "bad.py:Bad"), 1, "failed in slot 0: TypeError: a forecast must be"),
    ],
)
def test_mistakes_are_named_without_a_traceback(arguments, status, message, tmp_path):
    (tmp_path / "bad.py").write_text(
        "import edgeflock\nclass Bad(edgeflock.Forecaster):\n    def predict(self, *_): pass\n"
    )
    done = edgeflock("forecast", *SMALL, *arguments, cwd=tmp_path)
    assert done.returncode == status
    assert message in done.stderr
    assert "Traceback" not in done.stderr
