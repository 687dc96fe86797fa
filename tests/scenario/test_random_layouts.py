"""Known requests in random layouts: each role is read right, or is refused or warned of by name."""

import csv
import io
import json
import random
import re
from datetime import UTC, datetime

import pytest

from edgeflock.model.errors import InputError
from support.logs import ranks
from support.scenarios import made, rows, sizes

START, SLOT = 1_710_493_200, 600
# For each role, headings that must be understood, and then ones that say nothing.
HEADINGS = {
    "item": ("item|url|article id|video id|object key|product sku|clicked story id", "datei|x1"),
    "user": ("user|client ip|session id|visitor id|customer|device id|viewer hash", "kunde|x2"),
    "time": ("time|timestamp|click timestamp|event time|viewed at|arrival time", "zeit|x3"),
    "size": ("size|bytes|object size|file size bytes|bytes served|video size", "umfang|x4"),
    "status": ("status|http status|status code|reply status", "ergebnis|x5"),
}
CASES = [
    lambda words: "_".join(words),
    lambda words: "-".join(words).upper(),
    lambda words: "".join(words).lower() if len(words) < 3 else "_".join(words),
    lambda words: "".join(word.title() for word in words),
    lambda words: " ".join(words).capitalize(),
]
ITEMS = ["/v/{}.ts", "{}", "00{}", "Part {}, again", "é{}", "https://a.example/{}?v=1"]
USERS = ["192.0.2.{}", "u{}", "{}", "ann{}@example.org", "Ann Lee{}"]
TIMES = [
    "{t}", "{t}000", "{t}.25", "{since}", "{at:%Y-%m-%dT%H:%M:%SZ}", "{at:%Y-%m-%d %H:%M:%S}",
    "{at:%a %b %d %H:%M:%S +0000 %Y}", "{at:%a %b %d %H:%M:%S %Y}", "{at:%d/%b/%Y:%H:%M:%S +0000}",
    "{at:%d.%m.%Y %H:%M:%S}", "{at:%m/%d/%Y %I:%M:%S %p}", "{at:%Y%m%dT%H%M%SZ}",
    "{at:%Y-%m-%d %H:%M:%S} +0000 UTC", "{at:%a %b %d %Y %H:%M:%S} GMT+0000 (Universal Time)",
    "{at:%B %dth, %Y at %H:%M:%S}", "{at:%Y%m%d%H%M%S}",
]  # fmt: skip
EXTRAS = {
    "id": lambda draw, row: row["number"],
    "request id": lambda draw, row: f"{draw.getrandbits(48):x}",
    "rating": lambda draw, row: draw.randint(1, 5),
    "country": lambda draw, row: draw.choice(["DE", "NL", "FR"]),
    "response time": lambda draw, row: draw.randint(1, 900),
    "watch time": lambda draw, row: round(draw.random() * 99, 2),
    "publish date": lambda draw, row: f"2020-01-{row['item'] + 13}",
    "referrer url": lambda draw, row: f"https://b.example/{draw.randint(0, 3)}",
    "user agent": lambda draw, row: draw.choice(["curl/8", 'Mozilla/5.0 (X11; "Linux")']),
    "session size": lambda draw, row: draw.randint(2, 9),
    "server ip": lambda draw, row: f"10.0.0.{draw.randint(1, 2)}",
    "category id": lambda draw, row: row["item"] % 3,
}


def layout(seed):
    """A file's text, the requests in it, and the roles whose headings must be understood."""
    draw = random.Random(seed)
    requests = [
        {"number": n, "time": START + 97 * n, "item": draw.randrange(7), "user": draw.randrange(5)}
        for n in range(40)
    ]
    roles = [role for role in HEADINGS if role == "item" or draw.random() < 0.8]
    item, user, time, case = map(draw.choice, (ITEMS, USERS, TIMES, CASES))
    plain = {role for role in roles if draw.random() < 0.8}
    heading = {role: draw.choice(HEADINGS[role][role not in plain].split("|")) for role in roles}
    extras = draw.sample(sorted(EXTRAS), draw.randint(0, 4))
    order = draw.sample([*heading.values(), *extras], len(roles) + len(extras))
    table = []
    for row in requests:
        row["size"] = 1000 + 7919 * row["item"]
        row["status"] = 404 if "status" in roles and row["number"] % 9 == 4 else 200
        at = datetime.fromtimestamp(row["time"], UTC)
        cells = row | {"item": item.format(row["item"]), "user": user.format(row["user"])}
        cells["time"] = time.format(t=row["time"], since=row["time"] - START, at=at)
        cells = {heading[role]: cells[role] for role in roles}
        cells |= {name: EXTRAS[name](draw, row) for name in extras}
        table.append({case(name.split()): cells[name] for name in order})
    form = draw.choice([",", ",", ";", "\t", "|", "no header", "JSON", "pairs"])
    if form == "JSON":
        text = "".join(json.dumps(row) + "\n" for row in table)
    elif form == "pairs":
        pairs = ([f"{k.replace(' ', '_')}={json.dumps(v)}" for k, v in r.items()] for r in table)
        text = "".join(" ".join(line) + "\n" for line in pairs).replace("\\u00e9", "é")
    else:
        quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
        separator = draw.choice(", \t") if form == "no header" else form
        writer = csv.writer(file := io.StringIO(), delimiter=separator, quoting=quoting)
        writer.writerows([table[0]] * (form != "no header") + [row.values() for row in table])
        text = file.getvalue()
    return text, requests, roles, set() if form in ("no header", "pairs") else plain


def misread_roles(scenario, requests, roles):
    counted = [row for row in requests if row["status"] == 200]
    if len(found := rows(scenario)) != len(counted):
        return {"status"}
    slots, users, items, _ = zip(*found, strict=True)
    right = {
        "item": ranks(items) == ranks(row["item"] for row in counted),
        "user": ranks(users) == ranks(row["user"] for row in counted),
        "time": list(slots) == [(row["time"] - START) // SLOT for row in counted],
        "size": [sizes(scenario)[item] for item in items] == [row["size"] for row in counted],
    }
    wrong = {role for role, is_right in right.items() if role in roles and not is_right}
    # Nor may another column stand in for a role that the file does not have.
    wrong |= {each.role for each in scenario.inputs.fields} - set(roles)
    return {"item"} if "item" in wrong else wrong


def outcome(folder, seed):
    text, requests, roles, plain = layout(seed)
    must_be_read = plain == set(roles)
    try:
        scenario = made(folder, requests=text, workload={"slot_length": f"{SLOT}s"})
    except InputError as error:
        assert not must_be_read and "workload.requests." in str(error), (error, text[:400])
        return "refused"
    wrong, said = misread_roles(scenario, requests, roles), " ".join(scenario.warnings)
    assert not (wrong and must_be_read), (wrong, said, text[:400])
    for role in wrong:
        assert re.search(rf"requests\.columns(\.{role}\b| to such)", said), (role, said, text[:400])
    return "warned" if wrong else "right"


@pytest.mark.parametrize(
    "seeds",
    [
        pytest.param(range(80), marks=pytest.mark.medium),
        pytest.param(range(80, 400), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_no_layout_is_misread_in_silence(tmp_path, seeds):
    assert {outcome(tmp_path, seed) for seed in seeds} == {"right", "warned", "refused"}
