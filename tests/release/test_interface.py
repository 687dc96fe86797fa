"""A program written against a release keeps working: its names, arguments, flags and keys."""

import json
import runpy
import shutil
import sys

import pytest

import edgeflock
from support.release import PROGRAMS, RELEASES, STORED, release_path

RELEASED = {each: json.loads((STORED / each / "interface.json").read_text()) for each in RELEASES}
PROGRAM = runpy.run_path(str(PROGRAMS / "interface.py"))
# What the first release's manual taught of the objects that it did not export.
TAUGHT = {
    "World": "network items objective reach audience sites",
    "Network": "names capacity source target latency cost",
    "Catalogue": "names size latency_limit",
    "Rows": "columns values",
    "Outcome": "requests hits benefit distance",
    "Neighbourhood": "capacity items objective linked peers zones distances suppliers prices",
    "Envelope": "sender message",
    "RequestLog": "last demand history counts slots",
    "History": "user zone item count age",
}


@pytest.fixture(scope="module")
def current():
    return PROGRAM["interface"]()


def accepts(new, old):
    """Whether every call that fits the signature `old` fits `new`, and means the same."""
    positional = [each for each in old if not each.startswith("*")]
    by_name = {each.lstrip("*").partition("=")[0]: each.partition("=")[2] for each in new}
    for each in old:
        name, _, default = each.lstrip("*").partition("=")
        if name not in by_name or (by_name.pop(name) != default and default):
            return False
    in_order = [each.partition("=")[0] for each in new[: len(positional)]]
    return in_order == [each.partition("=")[0] for each in positional] and all(by_name.values())


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("a b=1 *c=2", True),
        ("a=0 b=1 c=2 *d=3", True),
        ("a b=1", False),
        ("a b=5 *c=2", False),
        ("a b *c=2", False),
        ("a *b=1 *c=2", False),
        ("a d=0 b=1 *c=2", False),
        ("a b=1 *c=2 *d", False),
    ],
)
def test_what_counts_as_the_same_signature(new, fits):
    assert accepts(new.split(), ["a", "b=1", "*c=2"]) == fits


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("part", ["python", "policies and forecasters"])
def test_every_name_is_there_and_takes_the_same_arguments(release, part, current):
    assert [name for name in RELEASED[release][part] if name not in current[part]] == []
    changed = {
        name: (old, new)
        for name, old in RELEASED[release][part].items()
        if old is not None and ((new := current[part][name]) is None or not accepts(new, old))
    }
    assert changed == {}


@pytest.mark.parametrize("name", TAUGHT)
def test_what_the_manual_taught_is_there(name):
    assert set(TAUGHT[name].split()) <= set(PROGRAM["members"](getattr(edgeflock, name)))


@pytest.mark.parametrize(
    ("release", "command"),
    [(release, command) for release in RELEASES for command in RELEASED[release]["commands"]],
)
def test_a_command_takes_the_same_flags(release, command, current):
    old, new = RELEASED[release]["commands"][command], current["commands"][command]
    assert old.keys() <= new.keys()
    for flag, was in old.items():
        assert was["switch"] == new[flag]["switch"], flag
        assert was["repeats"] <= new[flag]["repeats"], flag
        assert not new[flag]["choices"] or set(was["choices"]) <= set(new[flag]["choices"]), flag
    required = [{flag for flag, its in each.items() if its["required"]} for each in (old, new)]
    assert required[1] <= required[0]


@pytest.mark.parametrize("release", RELEASES)
def test_scenarios_have_the_same_keys_and_defaults(release, current):
    old, new = RELEASED[release]["scenario keys"], current["scenario keys"]
    assert {key: new.get(key) for key in old} == old
    assert [key for key in new.keys() - old.keys() if new[key] == "required"] == []
    assert set(RELEASED[release]["built-in scenarios"]) <= set(current["built-in scenarios"])


@pytest.fixture
def examples(release, tmp_path, monkeypatch):
    folder = shutil.copytree(release_path(release) / "examples", tmp_path / "examples")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "my_policy", raising=False)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES[:1])  # The second has the same two programs.
def test_the_example_programs_of_a_release_run(examples, capsys):
    for program, last_words in [("from_python", "shape: (8, 4)"), ("learning_agent", "loyalty 8")]:
        runpy.run_path(str(examples / f"{program}.py"))
        assert last_words in capsys.readouterr().out


@pytest.mark.medium
@pytest.mark.parametrize("release", RELEASES)
def test_the_example_policies_of_a_release_run(release, examples):
    own = ["my_policy.py:MyPolicy", "good_neighbour.py:GoodNeighbour", "my_cache.py:MyCache"]
    own = [f"{examples}/{each}" for each in own if (examples / each.partition(":")[0]).exists()]
    result = edgeflock.run(STORED / release / "town.toml", own, engine="inline")
    assert result.failures == {}
    assert result.totals["hits"].min() > 0
    assert edgeflock.load(examples / "drift.toml").warnings == ()
