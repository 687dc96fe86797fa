import colorsys
import json
import shutil
import subprocess
import sys

import matplotlib
import polars as pl
import pytest
from matplotlib.colors import to_rgb

import edgeflock
from edgeflock.report import write_report
from edgeflock.report.charts.sources import SOURCES, source_shares
from edgeflock.report.charts.styles import styles_for
from edgeflock.report.charts.timeline import series
from edgeflock.report.measures import measures_for
from edgeflock.study.papers import paper_named
from support.reports import Overfill, Page, small_city


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    policies = {"mfu": "mfu", "ol-medc": "ol-medc", "none": "none", "greedy": Overfill()}
    out = tmp_path_factory.mktemp("run")
    return edgeflock.run(small_city(), policies, engine="inline", out=out)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished.folder, tmp_path / "run [1]*")


def test_a_run_leaves_a_page_with_its_answer_charts_and_settings(finished):
    page = Page(finished.folder)
    best = finished.totals.sort("revenue")["policy"][-1]
    assert page.text.index(f"{best} earned most") < page.text.index("Policies compared")
    assert "greedy failed in slot 2" in page.text
    figures = [attributes["id"] for tag, attributes in page.tags if tag == "figure"]
    assert figures == ["revenue", "hit-ratio", "messages"]
    assert "started from Python" in page.text
    assert "network.sites = 6" in page.text
    links = [
        v
        for _, attributes in page.tags
        for k, v in attributes.items()
        if k.endswith(("href", "src"))
    ]
    assert all(link.startswith(("#", "data:")) for link in links)


@pytest.mark.parametrize(
    ("overrides", "policies", "expected"),
    [
        (["objective.name=delay", "workload.slots=1"], ["lru", "none"], "lowest mean delay"),
        (["network.sites=1", "network.capacity=0"], ["none"], "none earned nothing"),
        ([], {"greedy": Overfill()}, "No policy finished"),
    ],
)
def test_odd_runs_have_a_page(tmp_path, overrides, policies, expected):
    edgeflock.run(small_city(*overrides), policies, engine="inline", out=tmp_path)
    assert expected in Page(tmp_path).text


def test_a_notebook_and_the_report_leave_each_other_alone(folder):
    plain = (folder / "report.html").read_bytes()
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        before = dict(dict.items(matplotlib.rcParams))
        write_report(folder)
        assert dict(dict.items(matplotlib.rcParams)) == before
    assert (folder / "report.html").read_bytes() == plain


def test_the_command_writes_every_form_without_pyplot(folder):
    forms = [f"--figures={form}" for form in ("pdf", "svg", "png")]
    code = (
        "import atexit, sys; from edgeflock.cli import main;"
        "atexit.register(lambda: print('matplotlib.pyplot' in sys.modules)); main()"
    )
    words = ["report", folder, *forms, "--table=latex", "--table=markdown"]
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "False"), done.stderr
    for name in ("revenue", "hit-ratio", "messages", "map"):
        for form, start in {"pdf": b"%PDF", "svg": b"<?xml", "png": b"\x89PNG"}.items():
            assert (folder / "figures" / f"{name}.{form}").read_bytes().startswith(start)
    assert "\\begin{tabular}{llrrrrrrrr}" in (folder / "table.tex").read_text()
    assert (folder / "table.md").read_text().startswith("| policy | kind | revenue |")


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("summary.json", None, "has no summary.json"),
        ("summary.json", json.dumps({"format": 99}), "Upgrade edgeflock"),
        ("summary.json", json.dumps({"format": 1}), "damaged"),
        ("load.csv", None, "load.csv"),
        ("slots.csv", "policy\n", "damaged"),
        ("placements.csv", "policy,slot,site,item,action\nmfu,1,s0,unknown,add\n", "damaged"),
        ("placements.csv", "policy,slot,site,item,action\nmfu,1,s0", "damaged"),
    ],
)
def test_a_damaged_folder_is_refused(folder, name, content, expected):
    (folder / name).unlink()
    if content:
        (folder / name).write_text(content)
    with pytest.raises(edgeflock.InputError, match=expected):
        write_report(folder)


def test_a_failed_write_is_a_plain_error(folder):
    (folder / "figures").write_text("in the way")
    with pytest.raises(edgeflock.RunError, match="cannot be written"):
        write_report(folder, figures=["svg"])


def test_joined_slots_weigh_ratios_by_requests_and_skip_idle_slots():
    slots = pl.DataFrame(
        {
            "policy": ["a"] * 5,
            "slot": range(5),
            "requests": [10, 30, 0, 0, 5],
            "hit_ratio": [1.0, 0.0, 0.0, 0.0, 0.4],
            "revenue": [1.0, 3.0, 0.0, -2.0, 7.0],
        }
    )
    measures = measures_for("revenue", False)
    lines = [
        series(slots, measures[key], 2)["a"]["slot", "value"] for key in ("hit_ratio", "revenue")
    ]
    assert [line.rows() for line in lines] == [
        [(0.5, 0.25), (4, 0.4)],
        [(0.5, 2), (2.5, -1), (4, 7)],
    ]


def test_the_usual_policies_have_their_colours_whatever_else_is_on_the_page():
    whole = styles_for(dict.fromkeys(["mine.py:Mine", "flock", "ol-medc:k=4", "ol-medc"], ""))
    for label in ("flock", "ol-medc"):
        assert styles_for({label: ""})[label].colour == whole[label].colour


@pytest.mark.parametrize("paper", ["medc", "cedc", "edc", "tedc"])
def test_no_three_policies_of_a_paper_are_shades_of_one_colour(paper):
    styles = styles_for(dict.fromkeys(paper_named(paper).policies, ""))
    colours = [colorsys.rgb_to_hsv(*to_rgb(style.colour)) for style in styles.values()]
    hues = [hue for hue, saturation, _ in colours if saturation > 0.2]
    assert len(set(colours)) == len(styles)
    assert all(sum((other - hue) % 1 < 1 / 9 for other in hues) < 3 for hue in hues)


def test_the_sources_of_joined_slots_are_shares_of_their_bytes():
    columns = dict(zip(SOURCES, ([1.0, 5, 0], [1.0, 0, 0], [0.0, 3, 0]), strict=True))
    slots = pl.DataFrame({"policy": "a", "slot": range(3), **columns})
    shares = source_shares(slots, 2)["a"]["slot", *SOURCES]
    assert shares.rows() == [(0.5, 0.6, 0.1, 0.3), (2, 0, 0, 0)]
