"""Inputs that look like something else, and must not be taken for it in silence."""

import pytest

from edgeflock.scenario import load
from support.logs import COMBINED, COUNTED, written
from support.scenarios import made, refusal, rows, sizes


@pytest.mark.parametrize("host", ["", "example.org:443 "])
def test_an_ipv6_client_is_not_taken_for_a_host_and_port(tmp_path, host):
    request = '- - [05/Mar/2024:09:15:00 +0100] "GET /a HTTP/1.1" 200 5'
    clients = ["2001:db8::1", "2001:db8::2", "::1", "2001:db8::1", "192.0.2.1"]
    log = "".join(f"{host}{client} {request}\n" for client in clients)
    assert [user for _, user, _, _ in rows(made(tmp_path, requests=log))] == [0, 1, 2, 0, 3]


def test_a_client_that_is_logged_with_its_port_is_one_user(tmp_path):
    request = '- - [05/Mar/2024:09:15:00 +0100] "GET /a HTTP/1.1" 200 5'
    clients = ["192.0.2.1:5001", "192.0.2.2:5001", "192.0.2.1:5002", "[::1]:5003", "::1"]
    clients += ["c.example:5004", "c.example:5005"]
    log = "".join(f"{client} {request}\n" for client in clients)
    assert [user for _, user, _, _ in rows(made(tmp_path, requests=log))] == [0, 1, 0, 2, 2, 3, 3]


def test_a_host_without_a_client_is_no_user(tmp_path):
    request = '- - [05/Mar/2024:09:15:00 +0100] "GET /a HTTP/1.1" 200 5\n'
    assert rows(made(tmp_path, requests=f"h.example:80 - {request}" * 20)) == rows(
        made(tmp_path, requests=f"- {request}" * 20)
    )


def test_a_date_in_digits_to_the_minute_is_not_milliseconds(tmp_path):
    log = "time,item\n202403050915,a\n202403061015,b\n"
    scenario = made(tmp_path, requests=log, workload={"slot_length": "1h"})
    assert [row[0] for row in rows(scenario)] == [0, 25]


def test_a_date_in_digits_to_the_hour_is_not_taken_for_seconds(tmp_path):
    log = "time,item\n2024030509,a\n2024030510,b\n"
    assert "a date with an hour" in refusal(made, tmp_path, requests=log)
    assert made(tmp_path, requests=log, options={"time_format": "seconds"}).workload.slots == 2


@pytest.mark.parametrize("heading", ["Megabytes", "size_mbytes", "Size (megabytes)"])
def test_a_heading_may_spell_out_its_unit(tmp_path, heading):
    options = {"columns": {"size": heading}}
    assert sizes(made(tmp_path, items=f"id,{heading}\na,5\n", options=options)) == {"a": 5e6}


def test_one_nested_value_does_not_hide_a_json_column(tmp_path):
    first = '{"id": "a", "size": 5}\n'
    assert sizes(made(tmp_path, items=first + '{"id": "b", "size": {}}\n')) == {"a": 5, "b": 5}
    said = refusal(made, tmp_path, items=first + '{"id": "b", "size": [1]}\n')
    assert "line 2" in said


def test_row_numbers_taken_for_items_are_remarked_on(tmp_path):
    log = "id,time,Datei\n" + "".join(f"{row},{row},v{row % 3}\n" for row in range(100))
    assert "columns.item" in " ".join(made(tmp_path, requests=log).warnings)
    mended = made(tmp_path, requests=log, options={"columns": {"item": "Datei"}})
    assert "columns.item" not in " ".join(mended.warnings)


def test_setting_the_end_of_a_range_keeps_it_a_range():
    ranged = ["network.capacity=[10, 30]"]
    changes = [*ranged, "network.capacity.max=40", "network.capacity.min=5"]
    assert load("city", changes).settings.network.capacity == [5, 40]
    assert "only a min and a max" in refusal(load, "city", [*ranged, "network.capacity.mean=3"])


def test_a_built_in_with_files_of_its_own_can_be_extended(tmp_path):
    (file := tmp_path / "mine.toml").write_text('extends = "paper-dynamic"\n')
    assert load(file).fingerprint == load("paper-dynamic").fingerprint


def test_an_empty_column_or_scenario_is_remarked_on(tmp_path):
    assert "size column has no" in " ".join(made(tmp_path, items="id,size\na,\n").warnings)
    assert "capacity column has no" in " ".join(made(tmp_path, sites="id,capacity\na,\n").warnings)
    (file := tmp_path / "empty.toml").write_text("")
    assert "sets no key" in " ".join(load(file, seed=1).warnings)


@pytest.mark.parametrize(
    ("log", "warning"),
    [
        (written(COMBINED) * 2 + written(COMBINED + ' "{h}"'), "only some lines name a host"),
        (written(COMBINED) * 2 + written("{h}:443 " + COMBINED), "only some lines name a host"),
        (written(COMBINED.replace("{b}", "4{n} {b}")), "If the first is a duration"),
        (written(COMBINED.replace("{p}", "{stem}?")), "strip_query_terms"),
    ],
    ids=["a host last", "a host first", "a duration for the size", "queries cut off"],
)
def test_what_cannot_be_read_for_certain_is_remarked_on(tmp_path, log, warning):
    assert warning in " ".join(made(tmp_path, requests=log).warnings)
    plain = written(COMBINED.replace("{b}", "{b} 4{n}"))
    assert warning not in " ".join(made(tmp_path, requests=plain).warnings)


@pytest.mark.parametrize(
    "line",
    [
        '2024/03/15 09:00:00 [error] 7#7: *1 open() "/a" failed, request: "GET /a HTTP/1.1"\n',
        "[Fri Mar 15 09:00:00.123456 2024] [core:error] [pid 7] AH00037: not allowed: /a\n",
    ],
    ids=["nginx", "Apache"],
)
def test_an_error_log_is_left_out_of_a_folder_and_refused_alone(tmp_path, line):
    (tmp_path / "access.log").write_text(written(COMBINED))
    (tmp_path / "error.log").write_text(line * 3)
    scenario = load(tmp_path)
    assert len(rows(scenario)) == len(COUNTED)
    assert "error.log: left out" in " ".join(scenario.warnings)
    assert "error log" in refusal(load, tmp_path / "error.log")
