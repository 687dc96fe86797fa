import json

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import edgeflock
from edgeflock.cli import build
from edgeflock.report.sizing import SizingFindings
from edgeflock.study.registry import policy_from
from edgeflock.study.run import Options
from edgeflock.study.sizing import Sizing, advice, size
from edgeflock.study.sizing.lru_curve import lru_curve
from edgeflock.study.sizing.options import capacities_from, storage_price_from, targets_from
from edgeflock.study.sweep import Workers
from support.reports import Page, access_log, small_city


def random_log(seed, capacity=5):
    """Some items are larger than the small caches, and some rows stand for several requests."""
    random = np.random.default_rng(seed)
    item = random.zipf(1.3, 400) % 30
    requests = {"slot": np.sort(random.integers(4, size=400)), "item": item.astype(str)}
    requests |= {"site": random.choice(["a", "b", "c"], 400), "count": random.integers(1, 4, 400)}
    requests["size"] = random.integers(1, 12, 30)[item] / 2
    return edgeflock.build(
        network={"sites": pl.DataFrame({"id": ["a", "b", "c"], "capacity": capacity})},
        workload={"requests": pl.DataFrame(requests), "slot_length": "1h"},
        objective={"name": "traffic"},
        run={"warmup": seed % 3, "authenticate": False},
    )


@pytest.mark.parametrize("seed", range(6))
def test_one_pass_equals_a_replay_at_each_capacity(seed):
    capacities = [0.5, 3.0, 5.5, 20.0, 1000.0]
    curve = lru_curve(random_log(seed), capacities)
    for capacity, point in zip(capacities, curve, strict=True):
        totals = edgeflock.run(random_log(seed, capacity), "lru", engine="inline").totals
        assert point == pytest.approx(totals[list(point)].row(0, named=True))


def test_where_sites_share_users_lru_is_replayed():
    assert lru_curve(small_city(), [10.0]) is None


def test_the_sentences_follow_the_curves():
    policies = {name: policy_from(name) for name in ("lru", "lru:cooperate=true")}
    asked = Sizing(random_log(0), policies, [2.0, 4.0, 8.0, 16.0, 64.0], 0.02, {"hit_ratio": 0.6})
    about = size(asked, Workers(), Options("inline"))
    assert about["one_pass"] == ["lru"]
    # The sites' own capacities, which their table gives, make way for the one that is tried.
    replayed = edgeflock.run(random_log(0, 16), "lru:cooperate=true", engine="inline").totals
    assert about["curves"]["lru:cooperate=true"][3]["bill"] == replayed["bill"].item()

    points = [(label, point) for label, curve in about["curves"].items() for point in curve]
    label, point = min(points, key=lambda p: p[1]["bill"] + 0.02 * p[1]["capacity"] * 3 * 4)
    cheapest, least, saving = SizingFindings(about).answer
    assert f"is {point['capacity']:g} a site, with {label}:" in cheapest
    for label in policies:
        enough = min(
            p["capacity"] for policy, p in points if policy == label and p["hit_ratio"] >= 0.6
        )
        assert f" {enough:g} with {label}," in least[:-1] + ","
    [saved] = about["savings"]
    assert saving.startswith("For the bill of lru at 4 a site, lru:cooperate=true needs")
    assert f"{1 - saved['needed'] / 4:.1%} of the storage" in saving
    assert SizingFindings(about | {"savings": [saved] * 4}).answer[2:] == [saving] * 4


def test_finer_steps_find_the_least_capacity_that_meets_a_target():
    def hit_ratio(capacity, policy):
        totals = edgeflock.run(random_log(0, capacity), policy, engine="inline").totals
        return totals["hit_ratio"].item()

    policies = {name: policy_from(name) for name in ("lru", "lru:cooperate=true")}
    asked = Sizing(random_log(0), policies, [1.0, 256.0], None, {"hit_ratio": 0.6}, refine=True)
    about = size(asked, Workers(), Options("inline"))
    for label, least in about["least"].items():
        assert hit_ratio(least / 2, label) < 0.6 <= hit_ratio(least, label)
        assert [point["capacity"] for point in about["curves"][label]] == [1, least, 256]


def curve(*bills):
    return [{"capacity": 4.0**at, "bill": bill} for at, bill in enumerate(bills)]


@pytest.mark.parametrize(
    ("best", "other", "expected"),
    [
        (curve(90, 50, 10), curve(99, 70, 60), (4, 2, 0.5, False)),
        (curve(60, 50, 10), curve(99, 70, 60), (4, 1, 0.75, True)),
        # Storage that the other does not use is no saving.
        (curve(70, 50, 10), curve(70, 70, 70), (1, 1, 0, False)),
    ],
)
def test_the_storage_saved_at_the_same_bill(best, other, expected):
    [found] = advice.savings({"other": other, "best": best}, own=5)
    assert (found["policy"], found["against"]) == ("best", "other")
    assert (found["capacity"], found["needed"], found["saved"], found["at_least"]) == expected


def test_prices_and_capacities_have_units():
    cdn = edgeflock.load("cdn", ["workload.slots=1", "run.warmup=0", "workload.items=50"])
    assert storage_price_from("0.72/GB/30d", cdn) == pytest.approx(0.001 / 1e9)
    assert storage_price_from("0.001", cdn) == pytest.approx(0.001 / 1e9)
    assert capacities_from(["100%,1kB", "5"], cdn) == [5, 1000, cdn.world.items.size.sum()]
    assert cdn.world.network.capacity.mean() in capacities_from([], cdn)
    assert targets_from(["byte_hit_ratio=80%", "bill=3"]) == {"byte_hit_ratio": 0.8, "bill": 3}


@pytest.mark.parametrize(
    "words",
    [
        *(["--capacity", text] for text in ("0", "nan", "1GB", "4,,5")),
        *(["--storage-price", text] for text in ("-1", "1/GB", "1/2/soon", "1/0", "")),
        *(["--target", text] for text in ("speed=1", "hit_ratio=80", "bill")),
    ],
)
def test_a_bad_option_is_named(words):
    done = CliRunner().invoke(build(), ["size", "paper-dynamic", *words])
    assert isinstance(done.exception, edgeflock.InputError)
    assert words[0] in str(done.exception)


class Broken(edgeflock.CentralPolicy):
    def place(self, view):
        raise ValueError("no placement")


def test_an_error_at_every_capacity_is_said_once():
    asked = Sizing(small_city(), {"bad": Broken()}, [1.0, 2.0])
    findings = SizingFindings(size(asked, Workers(), Options("inline")))
    assert findings.answer == ["No policy finished."]
    assert [line.partition(":")[0] for line in findings.failures] == [
        "bad failed at capacity 1 and 2"
    ]


def test_one_command_on_a_bare_log_writes_its_curves_and_a_page(tmp_path):
    words = ["size", str(access_log(tmp_path)), "--capacity=3kB,9kB", "--engine=inline"]
    words += ["--set=network.sites=3", "--set=workload.slot_length=1h"]
    done = CliRunner().invoke(build(), [*words, "--json", f"--out={tmp_path / 'out'}"])
    assert done.exit_code == 0, done.exception
    points = json.loads(done.stdout)["curves"]["flock-cache"]
    assert [point["capacity"] for point in points] == [3000, 9000]
    written = pl.read_csv(tmp_path / "out" / "curves.csv").filter(policy="flock-cache")
    for name in ("bill", "byte_hit_ratio", "mean_latency"):
        assert written[name].to_list() == pytest.approx([point[name] for point in points])
    assert "Bill against capacity" in Page(tmp_path / "out").text
