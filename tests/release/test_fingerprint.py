"""A scenario keeps the fingerprint that a release gave it, whatever keys were added since."""

import json

import pytest
from pydantic import create_model

from edgeflock import load
from edgeflock.scenario.fingerprint import fingerprint
from edgeflock.scenario.keys.settings import RunSettings
from support.places import FOUR_SITES
from support.release import RELEASES, STORED, release_path

RELEASED = {
    each: json.loads((STORED / each / "fingerprints.json").read_text()) for each in RELEASES
}


def test_a_new_key_counts_only_when_it_is_not_at_its_default():
    scenario = load(FOUR_SITES / "scenario.toml")
    wider = create_model("Wider", __base__=RunSettings, added=(int, 3))

    def with_key(**added):
        run = wider(**dict(scenario.settings.run), **added)
        return fingerprint(scenario.settings.model_copy(update={"run": run}), scenario.recipe.files)

    assert with_key() == with_key(added=3) == scenario.fingerprint != with_key(added=4)


@pytest.mark.parametrize(
    ("release", "file"), [(release, file) for release in RELEASES for file in RELEASED[release]]
)
def test_a_scenario_of_a_release_has_the_same_fingerprint(release, file):
    assert load(release_path(release) / file).fingerprint == RELEASED[release][file]
