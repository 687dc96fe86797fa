import shutil
from contextlib import contextmanager
from itertools import combinations

import polars as pl
import pytest
from playwright.sync_api import sync_playwright
from typer.testing import CliRunner

import edgeflock
from edgeflock.cli import build
from edgeflock.model.printable import printable
from support.reports import HOSTILE, access_log, hostile_run, small_city

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="chromium is not on the PATH")


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        yield chromium
        chromium.close()


@contextmanager
def opened(browser, folder):
    """The report, which must log nothing, show no dialog and ask for nothing but itself."""
    address, events = (folder / "report.html").as_uri(), []
    with browser.new_page() as page:
        page.on("request", lambda request: events.append(request.url))
        for kind in ("console", "pageerror"):
            page.on(kind, lambda event: events.append(event))
        page.on("dialog", lambda dialog: (events.append(dialog), dialog.dismiss()))
        page.goto(address)
        yield page
    assert events == [address]


def held(result, policy, slot):
    """The rows of site and item that placements.csv leaves in place."""
    rows = result.placements.filter(pl.col("slot") <= slot, policy=policy)
    return rows.unique(["site", "item"], keep="last").filter(action="add")


def test_the_slider_and_the_pickers_show_what_the_tables_hold(browser, tmp_path):
    fault = "faults=[{kind='site-down', start=2, end=4, sites=['s5']}]"
    result = edgeflock.run(small_city(fault), ["mfu", "lru"], engine="inline", out=tmp_path)
    load = pl.read_csv(tmp_path / "load.csv")
    with opened(browser, tmp_path) as page:
        assert page.locator(".chart.wide").first.get_by_text("site down").count() == 1
        page.locator("#network circle").first.dispatch_event("click")
        for slot in (4, 3, 2, 1):
            policy = ("mfu", "lru")[slot % 2]
            page.select_option("#policy", policy)
            page.press("#slot", "ArrowLeft")
            assert page.inner_text("#slot-shown") == str(slot)
            items = held(result, policy, slot).filter(site="s0")["item"]
            assert sorted(page.locator("#site-items button").all_inner_texts()) == sorted(items)
            requests = load.filter(slot=slot, site="s0")["requests"].item()
            assert f"{requests} requests in slot {slot}" in page.inner_text("#site-details")
            assert page.locator("circle.broken").count() == (slot in (2, 3))

        page.select_option("#item", items[0])
        holders = page.locator("circle[style*=holder] title").all_text_contents()
        assert sorted(holders) == sorted(held(result, "lru", 1).filter(item=items[0])["site"])

        whole = page.get_attribute("#network", "viewBox")
        page.click("#zoom-in")
        assert page.get_attribute("#network", "viewBox") != whole
        page.click("#play")
        page.locator("#slot-shown", has_text="5").wait_for()

        page.locator("tr[data-policy='0']").first.hover()
        assert page.locator("g.faded[data-policy='1']").count()
        assert not page.locator("g.faded[data-policy='0']").count()


def test_names_stay_text_when_the_script_shows_them(browser, tmp_path):
    result = hostile_run(tmp_path)
    with opened(browser, result.folder) as page:
        page.select_option("#policy", index=0)
        for number, name in enumerate(HOSTILE):
            page.locator("#network circle").nth(number).dispatch_event("click")
            assert page.text_content("#site-name") == f"Site {printable(name)}"
            items = held(result, HOSTILE[0], 2).filter(site=name)["item"]
            shown = page.locator("#site-items button").all_text_contents()
            assert sorted(shown) == sorted(map(printable, items)) != []


# For each visible text that matches, its box and size on the screen, and the box of its picture.
TEXTS = """(selector) => [...document.querySelectorAll(selector)]
  .filter((text) => text.checkVisibility({visibilityProperty: true}) && text.textContent.trim())
  .map((text) => ({
    text: text.textContent,
    box: text.getBoundingClientRect().toJSON(),
    frame: text.closest("svg").getBoundingClientRect().toJSON(),
    pixels: parseFloat(getComputedStyle(text).fontSize) * Math.hypot(
      text.getScreenCTM().a, text.getScreenCTM().b),
  }))"""


def overlap(one, other):
    return all(
        one[low] + 1 < other[high] and other[low] + 1 < one[high]
        for low, high in (("left", "right"), ("top", "bottom"))
    )


def at_each_width(page):
    """On a phone and on a desk: the charts' texts and the map's names, all whole and legible."""
    for width in (400, 1100):
        page.set_viewport_size({"width": width, "height": 800})
        page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        charts, names = (
            page.evaluate(TEXTS, selector) for selector in ("figure text", "text.name")
        )
        for label in charts + names:
            box, frame = label["box"], label["frame"]
            assert label["pixels"] >= 10, label
            assert 0 <= frame["left"] <= box["left"] <= box["right"] <= frame["right"], label
            assert frame["top"] <= box["top"] <= box["bottom"] <= frame["bottom"], label
            assert frame["right"] <= width
        yield [label["text"] for label in charts], names


def test_on_a_phone_nothing_is_cut_off_and_the_map_can_be_read(browser, tmp_path):
    faults = "faults=[{kind='coordinator-down', start=4}, {kind='partition', start=1, share=0.3}]"
    long = "a policy with a label that is far longer than a legend"
    policies = {"mfu": "mfu", long: "dca", "lru:cooperate=true": "lru:cooperate=true"}
    changes = faults, "network.sites=30", "objective.name=traffic", "run.fault_cost=false"
    edgeflock.run(small_city(*changes), policies, engine="inline", out=tmp_path)
    with opened(browser, tmp_path) as page:
        for texts, names in at_each_width(page):
            assert texts.count("lru:cooperate=true") >= 4
            assert {"this site", "a peer", "the origin"} <= set(texts)
            assert len(names) >= 15
            assert not any(overlap(a["box"], b["box"]) for a, b in combinations(names, 2))


@pytest.mark.parametrize(
    ("words", "label"),
    [
        ("compare --factor=distance --repeats=2", "coordinator 300ms away"),
        ("size --policy=lru:cooperate=true --storage-price=1e-6", "lru:cooperate=true"),
    ],
)
def test_comparisons_and_sizings_fit_a_phone(browser, tmp_path, words, label):
    given = [str(access_log(tmp_path)), "--engine=inline", f"--out={tmp_path / 'out'}"]
    given += ["--set=network.sites=2", "--set=workload.slot_length=1h", "--set=workload.slots=2"]
    given += ["--set=run.policies=['flock']", "--set=run.forecaster=last"]
    assert CliRunner().invoke(build(), [*words.split(), *given]).exit_code == 0
    with opened(browser, tmp_path / "out") as page:
        assert [label in texts for texts, _ in at_each_width(page)] == [True, True]
