"""The digest by which `--resume` recognises a scenario, also one that an older release ran.

The settings are walked table by table, with each file's digest in place of its path, and the result
is hashed as sorted JSON. A key that was added after the first release is left out while it is at
its default. So a scenario keeps its fingerprint when its files move, and when edgeflock gains a
key.
"""

import json
from hashlib import sha256
from typing import Any

from pydantic import BaseModel

from edgeflock.scenario.keys.settings import File, Settings
from edgeflock.scenario.reading.files import Files, site_names

# The keys of format 1, which count whatever their value. Never add to this table: a later key
# counts only when it differs from its default, so that adding one changes no stored fingerprint.
_FORMAT_1 = {
    "": "network workload objective run faults",
    "network": """sites site_sample region area capacity radius links density neighbours latency
        cost users user_sample covered_only""",
    "workload": """items size in_bytes latency_limit requests slots slot_length statuses size_rule
        per_user active stay popularity zipf districts local drift""",
    "objective": """name latency_limit gamma cloud_cost link_cost cloud_latency size_unit
        storage_cost miss_cost latency_bound user_bandwidth cloud_bandwidth base_price
        delay_price package_size first_rent further_rent""",
    "run": "seed demand policies forecaster authenticate log_idle log_keep",
    "faults": "kind start end sites links share keep_cache rate rounds",
    "file": "file format columns header encoding separator decimal time_format sheet",
}


def fingerprint(settings: Settings, files: Files) -> str:
    """A digest of the settings and of the files' content, wherever the files are."""
    return sha256(json.dumps(_table(settings, "", files), sort_keys=True).encode()).hexdigest()


def _table(table: BaseModel, name: str, files: Files) -> dict[str, Any]:
    """The keys of one table that count, with each file's digest in place of its path."""
    if isinstance(table, File):
        name, plain = "file", dict(table) | {"file": files.digest(table.file)}
        if table.site:
            plain["site"] = site_names(files.found[table.file])
    else:
        plain = table.model_dump(mode="json")
    always = _FORMAT_1.get(name, "").split()
    counted: dict[str, Any] = {}
    for key, field in type(table).model_fields.items():
        value = getattr(table, key)
        if key not in always and value == field.get_default(call_default_factory=True):
            continue
        if isinstance(value, BaseModel):
            counted[key] = _table(value, key, files)
        elif isinstance(value, list) and value and isinstance(value[0], BaseModel):
            counted[key] = [_table(each, key, files) for each in value]
        else:
            counted[key] = plain[key]
    return counted
