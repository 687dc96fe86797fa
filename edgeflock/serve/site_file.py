"""Reads the TOML file of `edgeflock site`. Every error names the file, the key and the cure."""

import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

from edgeflock.crypto.credentials import read_revocations
from edgeflock.crypto.encoding import Rejected
from edgeflock.crypto.identity import SiteIdentity
from edgeflock.model import units
from edgeflock.model.errors import InputError, suggest
from edgeflock.model.scoring.objective import Objective
from edgeflock.model.scoring.scores import SCORINGS
from edgeflock.serve.config import (
    CAPACITY,
    LEAST_SLOT_SECONDS,
    SIZE_UNIT,
    UNKNOWN_SIZE,
    PolicyConfig,
    SiteConfig,
    site_folder,
)
from edgeflock.serve.fleet.addresses import Address
from edgeflock.serve.planner import needs_coordinator
from edgeflock.serve.policy_config import live_policy, with_keep_misses
from edgeflock.serve.proxy.http.certificate import CertificateFiles
from edgeflock.serve.proxy.settings import ProxySettings
from edgeflock.serve.proxy.tables import TABLE_KEYS, origin_url, with_tables
from edgeflock.study.registry import forecaster_from

RELOADED_KEYS = (
    *("identity", "peers", "revoked", "drain", "stop_timeout", "origin", "origin_timeout"),
    *("fresh", "stale_if_error", "stale_while_revalidate", *TABLE_KEYS),
)
"""A running site takes up a change to these. The others need a restart."""
KEYS = (
    *RELOADED_KEYS,
    *("state", "listen", "peer_listen", "metrics_listen", "public", "tls", "cert", "key"),
    *("capacity", "policy", "slot", "keep_misses", "max_items", "forecaster", "seed", "objective"),
    *("coordinator", "session", "access_log", "log_idle", "log_keep"),
)
_MAX_BYTES = 1 << 20
_TYPES = {str: "text in quotes", bool: "true or false", int: "a whole number", dict: "a table"}
_ELSEWHERE = {
    "hostname": "Give it to `edgeflock keys site`.",
    "operator": "A site has an `identity` instead, from `edgeflock keys site`.",
    **dict.fromkeys(("port", "bind"), 'Write listen = "HOST:PORT".'),
    "admin_port": 'Write peer_listen = "HOST:PORT".',
}

Value = TypeVar("Value")


class SettingsFile:
    """A TOML file of settings, with a reader for each type of value. Paths are beside the file."""

    def __init__(self, path: Path, known: Collection[str], hints: Mapping[str, str]) -> None:
        """`hints` has the cure for some keys that are not `known`."""
        self.path, self.folder = path, path.absolute().parent
        try:
            with path.open("rb") as file:
                data = file.read(_MAX_BYTES + 1)
            if len(data) > _MAX_BYTES:
                raise ValueError(f"it is longer than {_MAX_BYTES:,} bytes")
            self.document = tomllib.loads(data.decode("utf-8-sig"))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}. Check its name.") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not TOML: {error}. Mend it.") from None
        for key in self.document:
            if key not in known:
                raise self.error(
                    key, f"there is no such key. {hints.get(key) or suggest(key, known)}"
                )

    def error(self, key: str, what: object) -> InputError:
        return InputError(f"{self.path}: {key}: {what}")

    def get(self, key: str, kind: type[Value], default: Value) -> Value:
        value = self.document.get(key, default)
        if type(value) is not kind:
            raise self.error(key, f"{value!r:.60} cannot be used. Write {_TYPES[kind]}.")
        return value

    def read(self, key: str, parse: Callable[[str], Value], default: str) -> Value:
        text = self.get(key, str, default)
        try:
            return parse(text)
        except ValueError as error:
            raise self.error(key, error) from None

    def optional(self, key: str, parse: Callable[[str], Value]) -> Value | None:
        return self.read(key, parse, "") if key in self.document else None

    def beside(self, text: str) -> Path:
        if not text or "\0" in text:
            raise ValueError(f"{text!r} is not a path. Give one, or leave the key out.")
        return self.folder / text

    def with_tables(self, settings: ProxySettings) -> ProxySettings:
        tables = {key: value for key, value in self.document.items() if key in TABLE_KEYS}
        try:
            return with_tables(settings, tables, self.folder)
        except ValueError as error:
            raise InputError(f"{self.path}: {error}") from None


class SiteFile(SettingsFile):
    """One site's file. `config` is what it comes to."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, KEYS, _ELSEWHERE)
        if "identity" not in self.document:
            cure = "Name the file from `edgeflock keys site NAME --operator DIR -o FILE`."
            raise self.error("identity", f"it is missing. {cure}")
        self.identity_file = self.read("identity", self.beside, "")
        self.revoked_file = self.optional("revoked", self.beside)
        identity, revocations = self.read_keys()
        planning, public = self._planning(), self.get("public", bool, False)
        state = self.read("state", self.beside, "state")
        coordinator, certificate = self.get("coordinator", bool, False), self._certificate(public)
        if coordinator and not needs_coordinator(planning):
            raise self.error(
                "coordinator", f"{planning.text!r} needs none. Give the sites' policy."
            )
        private = [path, self.identity_file, state, *(certificate or ())]
        self.config = SiteConfig(
            identity,
            site_folder(state, identity.name),
            0 if coordinator else self._capacity(),
            with_keep_misses(self._settings(public, private), planning),
            planning,
            **self._addresses(public, coordinator),
            tls=self.get("tls", bool, True),
            certificate=certificate,
            draining=self.get("drain", bool, False),
            coordinator=coordinator,
            stop_seconds=self.read("stop_timeout", _seconds_or_zero, "10s"),
            revocations=revocations,
        )

    def read_keys(self) -> tuple[SiteIdentity, bytes]:
        """The identity and the list of revoked keys, as their files now have them."""
        try:
            (identity := SiteIdentity.read(self.identity_file)).check_current(self.identity_file)
        except InputError as error:
            raise self.error("identity", error) from None
        if self.revoked_file is None:
            return identity, b""
        try:
            read_revocations(signed := self.revoked_file.read_bytes(), identity.wallet.operator)
        except (OSError, Rejected) as error:
            cure = "Copy the file `revoked` from the operator's folder."
            raise self.error(
                "revoked", f"cannot use {self.revoked_file}: {error}. {cure}"
            ) from None
        return identity, signed

    def _addresses(self, public: bool, coordinator: bool) -> dict[str, Any]:
        listed = self.document.get("peers", [])
        if not (isinstance(listed, list) and all(isinstance(each, str) for each in listed)):
            raise self.error("peers", 'write a list of addresses, such as ["10.0.0.2:7443"].')
        try:
            peers = tuple(map(Address.parse, listed))
        except ValueError as error:
            raise self.error("peers", error) from None
        if not all(peer.port for peer in peers):
            raise self.error("peers", "a port cannot be 0. Give that site's `peer_listen`.")
        ports = ("listen", "peer_listen", "metrics_listen")
        given = {key: self.optional(key, Address.parse) for key in ports}
        if coordinator and given["listen"]:
            raise self.error("listen", "a coordinator has no users. Leave it out.")
        if public and not (coordinator or given["listen"]):
            raise self.error("listen", 'a public site needs it. Write one such as "0.0.0.0:8080".')
        if not given["peer_listen"] and (peers or not given["listen"]):
            raise self.error("peer_listen", 'it is missing. Write one such as "0.0.0.0:7443".')
        taken: dict[Address, str] = {}
        for key, address in given.items():
            if address and address.port and taken.setdefault(address, key) != key:
                raise self.error(key, f"it is the same as {taken[address]}. Choose another port.")
        peer_listen = given["peer_listen"] or Address("127.0.0.1", 0)
        return given | {"peer_listen": peer_listen, "peers": peers}

    def _certificate(self, public: bool) -> CertificateFiles | None:
        cert, key = self.optional("cert", self.beside), self.optional("key", self.beside)
        tls = self.get("tls", bool, True)
        if not public and (cert or not tls):
            name = "cert" if cert else "tls"
            raise self.error(name, "it is for public sites. Add public = true, or leave it out.")
        if key and not cert:
            raise self.error("key", "it needs its certificate. Add cert.")
        if cert and not tls:
            raise self.error("cert", "tls = false uses no certificate. Leave out one of the two.")
        if cert is None:
            return None
        try:
            (files := CertificateFiles(cert, key or cert)).context()
        except InputError as error:
            raise self.error("cert", error) from None
        return files

    def _capacity(self) -> float:
        try:
            return min(units.amount(self.document.get("capacity", CAPACITY)), UNKNOWN_SIZE / 2)
        except ValueError as error:
            raise self.error("capacity", error) from None

    def _settings(self, public: bool, private: list[Path]) -> ProxySettings:
        logs = self.optional("access_log", self.beside)
        origin = self.optional("origin", lambda text: origin_url(text, self.folder))
        settings = self.with_tables(
            ProxySettings(
                origin or "",
                self.get("keep_misses", bool, True),
                self.read("fresh", _seconds_or_zero, "10m"),
                self.read("session", units.seconds, "15m"),
                self.read("origin_timeout", units.seconds, "30s"),
                self.read("log_idle", units.seconds, "180d"),
                self.read("log_keep", units.seconds, "365d"),
                public=public,
                stale_if_error=self.read("stale_if_error", _seconds_or_zero, "0s"),
                stale_while_revalidate=self.read("stale_while_revalidate", _seconds_or_zero, "0s"),
                access_log=str(logs) if logs else None,
            )
        )
        try:
            check_not_served(settings, [*private, *([logs] if logs else [])])
        except ValueError as error:
            raise self.error("origin" if origin else "origins", error) from None
        return settings

    def _planning(self) -> PolicyConfig:
        text = self.get("policy", str, "flock-cache")
        policy = self.read("policy", lambda _: live_policy(text, self.folder), text)
        if (slot := self.read("slot", units.seconds, "5s")) < LEAST_SLOT_SECONDS:
            raise self.error("slot", "it is too short. Give 100ms or more.")
        if not 256 <= (max_items := self.get("max_items", int, 250_000)) <= 10**7:
            raise self.error("max_items", "give a number from 256 to 10,000,000.")
        if (seed := self.get("seed", int, 0)) < 0:
            raise self.error("seed", "give 0 or more.")
        planning = PolicyConfig(text, policy, None, self._objective(), slot, max_items, seed)
        if not planning.by_request:
            forecaster = self.read("forecaster", lambda f: forecaster_from(f, self.folder), "nmf")
            return replace(planning, forecaster=forecaster)
        for key in ("forecaster", "keep_misses"):
            if key in self.document:
                raise self.error(
                    key, f"it is for slot policies, and {text!r} is none. Leave it out."
                )
        return planning

    def _objective(self) -> Objective:
        given = {"size_unit": SIZE_UNIT} | self.get("objective", dict, {})
        known, prices = [field.name for field in fields(Objective)], dict[str, Any]()
        for key, value in given.items():
            try:
                if key not in known:
                    raise ValueError(f"there is no such key. {suggest(key, known)}")
                prices[key] = _objective_value(key, value)
            except ValueError as error:
                raise self.error(f"objective.{key}", error) from None
        return Objective(**prices)


def check_not_served(settings: ProxySettings, private: Collection[Path]) -> None:
    """Raises `ValueError` if an origin is a folder in which one of these paths lies."""
    places = (url for origin in settings.routing.origins for url in origin.urls)
    for folder in (Path(place) for place in places if "://" not in place):
        for path in private:
            if path.resolve().is_relative_to(folder):
                raise ValueError(f"{folder} holds {path}, which it would serve. Move that out.")


def _seconds_or_zero(text: str) -> float:
    return units.seconds(text, zero=True)


def _objective_value(key: str, value: Any) -> object:
    if key == "name":
        if not isinstance(value, str) or value not in SCORINGS:
            raise ValueError(f"{value!r} is not an objective. {suggest(str(value), SCORINGS)}")
        return value
    if isinstance(value, str) and key != "size_unit":
        raise ValueError(f"{value!r} cannot be used. Write a number.")
    if not (number := units.amount(value)) and key.endswith(("_unit", "_bandwidth", "_size")):
        raise ValueError("it cannot be 0. Give more.")
    return number
