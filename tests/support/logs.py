"""One set of requests, a way to write it in any log's format, and a check of how that is read."""

import json
import random
from datetime import UTC, datetime
from http import HTTPStatus

from support.scenarios import made, rows, sizes

SIZES = {"/index.html": 5120, "/a.js?v=1": 881, "/a.js?v=2": 20480, "/v/1.ts": 1_500_000}
CLIENTS = ["192.0.2.1", "192.0.2.22", "198.51.100.3", "2001:db8::4"]
HOSTS = ["www.example.org", "cdn.example.org"]


def _requests():
    pick = random.Random(0).choice
    for step in range(40):
        path, client, status = pick([*SIZES]), pick(CLIENTS), 404 if step % 9 == 4 else 200
        hit, time = step % 3 > 0, 1_710_493_200 + 97 * step
        yield {
            "t": time, "at": datetime.fromtimestamp(time, UTC), "c": client, "h": pick(HOSTS),
            "cp": f"[{client}]:{40000 + step}" if ":" in client else f"{client}:{40000 + step}",
            "m": "POST" if step % 13 == 7 else "GET", "p": path, "stem": path.partition("?")[0],
            "q": path.partition("?")[2], "s": status, "phrase": HTTPStatus(status).phrase,
            "b": SIZES[path], "hit": hit, "x": "HIT" if hit else "MISS", "n": step, "k": step % 3,
            "get_s": 405 if step % 13 == 7 else status, "q_or_dash": path.partition("?")[2] or "-",
        }  # fmt: skip


REQUESTS = list(_requests())
COUNTED = [each for each in REQUESTS if (each["m"], each["s"]) == ("GET", 200)]
WHEN, ISO = "[{at:%d/%b/%Y:%H:%M:%S %z}]", "{at:%Y-%m-%dT%H:%M:%S}.120Z"
LINE = '"{m} {p} HTTP/1.1"'
COMMON = f"{{c}} - - {WHEN} {LINE} {{s}} {{b}}"
COMBINED = COMMON + ' "https://example.com/" "Mozilla/5.0 (X11; Linux) Chrome/120.0.0.0"'
BEHIND = COMBINED.replace("{c}", "10.0.0.2")


def filled(value, request):
    if isinstance(value, dict):
        return {filled(key, request): filled(each, request) for key, each in value.items()}
    if isinstance(value, list):
        return [filled(each, request) for each in value]
    return value.format(**request) if isinstance(value, str) else value


def written(form, prefix="", wrap=None):
    lines = (filled(form, request) for request in REQUESTS)
    lines = [line if isinstance(line, str) else json.dumps(line) for line in lines]
    lines = [json.dumps(wrap(line)) for line in lines] if wrap else lines
    return "".join(f"{filled(prefix, r)}{line}\n" for r, line in zip(REQUESTS, lines, strict=True))


def ranks(values):
    """Each value as the number of its first mention, which any naming of it keeps."""
    values = list(values)
    return [list(dict.fromkeys(values)).index(value) for value in values]


def assert_read_right(folder, log, form, **options):
    scenario = made(folder, requests=log, workload={"slot_length": "10m"}, options=options)
    slots, users, items, _ = zip(*rows(scenario), strict=True)
    host = "h" if "{h}" in str(form) else "m"
    assert list(slots) == [(each["t"] - REQUESTS[0]["t"]) // 600 for each in COUNTED]
    assert ranks(users) == ranks(each["c"] for each in COUNTED)
    assert ranks(items) == ranks((each[host], each["p"]) for each in COUNTED)
    assert [sizes(scenario)[item] for item in items] == [each["b"] for each in COUNTED]
    if "{x}" in str(form):
        hits = [each for each in COUNTED if each["hit"]]
        of_bytes = sum(each["b"] for each in hits) / sum(each["b"] for each in COUNTED)
        assert scenario.inputs.logged_cache == (len(COUNTED), len(hits) / len(COUNTED), of_bytes)
    else:
        assert scenario.inputs.logged_cache is None
    return scenario
