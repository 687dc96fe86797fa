import edgeflock
from support.reports import Page, small_city

POLICIES = ["st-medc", "mfu"]
DOWN = "faults=[{kind='coordinator-down', end=4}]"


def test_a_run_says_what_its_faults_cost(tmp_path):
    result = edgeflock.run(small_city(DOWN), POLICIES, engine="inline", out=tmp_path)
    calm = edgeflock.run(small_city(), POLICIES, engine="inline").summary
    assert calm["without_faults"] is None
    for label in POLICIES:
        assert result.summary["without_faults"][label]["hits"] == calm["policies"][label]["hits"]
    hurt, whole = (summary["policies"]["st-medc"]["revenue"] for summary in (result.summary, calm))
    change = f"{abs(hurt - whole) / whole:.1%}" if min(hurt, whole) > 0 else None
    text = Page(tmp_path).text.partition("without faults, the revenue was ")[2].split()
    assert text[1] == ("lower" if hurt < whole else "higher")
    assert text[0] == change if change else abs(float(text[0]) - abs(hurt - whole)) < 0.01
    assert text[2:8] == ["for", "st-medc,", "the", "same", "for", "mfu."]
    assert not (tmp_path / "without-faults").exists()


def test_the_second_run_can_be_left_out():
    scenario = small_city(DOWN, "run.fault_cost=false")
    assert edgeflock.run(scenario, "mfu", engine="inline").summary["without_faults"] is None
