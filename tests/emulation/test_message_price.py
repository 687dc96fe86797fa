import pytest

import edgeflock
from edgeflock.report.run import RunFindings
from support.reports import small_city


@pytest.mark.parametrize(("name", "sign"), [("revenue", -1), ("traffic", 1), ("system-cost", 1)])
def test_messages_count_in_the_score_at_their_price(name, sign):
    common = f"objective.name={name}", "objective.size_unit=2", "workload.slots=2"
    free, priced = (
        edgeflock.run(small_city(*common, *price), "dca", engine="inline").summary
        for price in ([], ["objective.message_price=0.5"])
    )
    before, after = free["policies"]["dca"], priced["policies"]["dca"]
    assert after["score"] == pytest.approx(before["score"] + sign * before["message_bytes"] / 4)
    assert before["message_bytes"]
    assert not any("message_price" in warning for warning in priced["warnings"])
    assert RunFindings(priced).score.key == "score"
