"""Which sites have been added, drained or removed, and how `edgeflock sites` asks for a change.

The command and the service talk through files in the state folder, so whoever may write there may
change the sites.
"""

import json
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

from filelock import FileLock

from edgeflock.model.errors import InputError, RunError

FORMAT = 1
_SAVED, _REQUEST, _CLAIMED, _REPLY = "sites.json", "sites.request", "sites.claimed", "sites.reply"
_CLAIM_SECONDS, _REPLY_SECONDS = 5, 300

Action = Literal["list", "add", "drain", "remove"]


@dataclass(frozen=True)
class Membership:
    """How the running sites differ from those that the command line gives. It outlasts restarts."""

    added: tuple[str, ...] = ()
    draining: tuple[str, ...] = ()
    removed: tuple[str, ...] = ()

    @classmethod
    def read(cls, state: Path) -> Self:
        try:
            fields = json.loads((state / _SAVED).read_text())
            if fields.pop("format") != FORMAT:
                raise ValueError("it is of a later format")
            return cls(**{key: tuple(names) for key, names in fields.items()})
        except (FileNotFoundError, NotADirectoryError):
            return cls()
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"cannot use {state / _SAVED}: {error}. Mend or delete it.") from None

    def write(self, state: Path) -> None:
        _write(state / _SAVED, {"format": FORMAT, **asdict(self)})

    def status(self, site: str) -> str:
        return (
            "removed" if site in self.removed else "draining" if site in self.draining else "active"
        )

    def after(self, action: Action, site: str, is_new: bool) -> "Membership":
        def listed(names: tuple[str, ...], include: bool) -> tuple[str, ...]:
            return (*(name for name in names if name != site), *([site] if include else []))

        return replace(
            self,
            added=listed(self.added, True) if is_new else self.added,
            draining=listed(self.draining, action == "drain"),
            removed=listed(self.removed, action == "remove"),
        )


def ask_service(state: Path, action: Action, site: str) -> list[str]:
    """Has the running service carry out the action. Gives a line for each site."""
    try:
        if not state.is_dir():
            raise FileNotFoundError(2, "no such folder")
        with FileLock(state / "sites.lock"):
            (state / _REPLY).unlink(missing_ok=True)
            _write(state / _REQUEST, [action, site])
            began = time.monotonic()
            while not (state / _REPLY).exists():
                time.sleep(0.05)
                if (waited := time.monotonic() - began) > _CLAIM_SECONDS:
                    with suppress(FileNotFoundError):
                        (state / _REQUEST).unlink()
                        raise RunError(f"no service is running on {state}. Start it first.")
                if waited > _REPLY_SECONDS:
                    raise RunError("the service did not answer. See what it has printed.")
            error, lines = json.loads((state / _REPLY).read_text())
            (state / _REPLY).unlink()
    except OSError as failure:
        raise InputError(
            f"cannot use {state}: {failure.strerror}. Name the folder of `serve --state`."
        ) from None
    if error:
        raise InputError(error)
    return list(lines)


def take_request(state: Path) -> tuple[Action, str] | None:
    """The request that is waiting, if any. It can no longer be withdrawn."""
    with suppress(OSError, ValueError):
        claimed = (state / _REQUEST).replace(state / _CLAIMED)
        text = claimed.read_text()
        claimed.unlink()
        action, site = json.loads(text)
        return action, site
    return None


def answer_request(state: Path, error: str | None, lines: list[str]) -> None:
    _write(state / _REPLY, [error, lines])


def _write(path: Path, value: Any) -> None:
    (draft := path.with_name(f".{path.name}")).write_text(json.dumps(value))
    draft.replace(path)
