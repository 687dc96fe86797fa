"""The servers of one origin: a request goes to the first that answers.

Any request moves on to the next server if it could not be sent. Only a safe one does so after it
was sent and got no answer. A server that failed is tried last for a while; then one request tries
it again, while the others keep to the server that works. An error status is an answer.
"""

import logging
import time
from collections.abc import AsyncIterable, Mapping
from dataclasses import dataclass

from yarl import URL

from edgeflock.serve.proxy.http.request import Interim
from edgeflock.serve.proxy.http.response import Unavailable
from edgeflock.serve.proxy.metrics import OriginFigures
from edgeflock.serve.proxy.routing import OriginSettings
from edgeflock.serve.proxy.sources.http_client import SAFE_METHODS
from edgeflock.serve.proxy.sources.origin import Origin, origin_at
from edgeflock.serve.proxy.sources.reply import NoAnswer, Unreachable, Untrusted
from edgeflock.serve.proxy.sources.upstream import Upstream

LEFT_OUT_SECONDS = 10.0
_log = logging.getLogger(__name__)


@dataclass
class _Server:
    name: str
    """Its URL without a password, or its folder."""
    origin: Origin
    left_out_until: float = 0.0


class Failover:
    """An `Origin` that stands for several, and keeps the figures of each."""

    def __init__(self, settings: OriginSettings, timeout: float, figures: OriginFigures) -> None:
        self._servers = [
            _Server(_shown(url), origin_at(url, timeout, settings.authority))
            for url in settings.urls
        ]
        self._figures = figures

    async def open(
        self,
        method: str,
        path: str,
        headers: Mapping[str, str],
        span: slice | None = None,
        body: AsyncIterable[bytes] | None = None,
        interim: Interim | None = None,
    ) -> Upstream:
        now, figures = time.monotonic(), self._figures
        order = sorted(self._servers, key=lambda server: server.left_out_until > now)
        moves_on = NoAnswer if method in SAFE_METHODS and body is None else Unreachable
        while True:
            server, began = order.pop(0), time.monotonic()
            if failed_before := bool(server.left_out_until):
                server.left_out_until = began + LEFT_OUT_SECONDS
            try:
                upstream = await server.origin.open(method, path, headers, span, body, interim)
            except Unavailable as error:
                figures.statuses[server.name, "none"] += 1
                if isinstance(error, Untrusted) and not failed_before:
                    _log.warning("%s: %s. Set `authority` in [[origins]].", server.name, error)
                if isinstance(error, NoAnswer):
                    server.left_out_until = time.monotonic() + LEFT_OUT_SECONDS
                    figures.up[server.name] = False
                if not (order and isinstance(error, moves_on)):
                    raise
            else:
                server.left_out_until, figures.up[server.name] = 0, True
                figures.statuses[
                    server.name, str(206 if upstream.partial else upstream.status)
                ] += 1
                figures.seconds[server.name].observe(time.monotonic() - began)
                return upstream

    def resolve(self, path: str, reference: str) -> str | None:
        found = (server.origin.resolve(path, reference) for server in self._servers)
        return next(filter(None, found), None)

    def close(self) -> None:
        for server in self._servers:
            server.origin.close()


def _shown(url: str) -> str:
    return str(URL(url).with_user(None)) if "://" in url else url
