"""Loads the policy that a user named for live sites, and checks that it can run on them."""

from dataclasses import replace
from pathlib import Path

from edgeflock.agents.policy import RequestPolicy
from edgeflock.model.errors import InputError
from edgeflock.runtime.plan import Policy
from edgeflock.serve.config import PolicyConfig
from edgeflock.serve.proxy.settings import ProxySettings
from edgeflock.study.registry import policy_from


def live_policy(text: str, folder: Path | None) -> Policy:
    policy = policy_from(text, folder)
    if isinstance(policy, RequestPolicy) and policy.uses_demand:
        raise InputError(
            f"policy {text!r}: a live per-request policy is given no forecast. Leave that out."
        )
    return policy


def with_keep_misses(settings: ProxySettings, planning: PolicyConfig) -> ProxySettings:
    """A slot policy's own `keep_misses=` overrules the site's setting."""
    if planning.by_request or "keep_misses=" not in planning.text:
        return settings
    return replace(settings, keep_misses=getattr(planning.policy, "keep_misses", True))


def emulated_as(planning: PolicyConfig, settings: ProxySettings) -> str:
    """The policy text under which `edgeflock run` does what these sites do."""
    text = planning.text
    if planning.by_request or "keep_misses=" in text or not settings.keep_misses:
        return text
    has_options = "=" in text.rpartition(":")[2]
    return f"{text}{',' if has_options else ':'}keep_misses=true"
