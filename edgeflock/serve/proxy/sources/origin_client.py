"""Asks the origin on the cache's behalf, and judges whether its response may be shared."""

from collections.abc import AsyncIterable, Callable, Iterable, Mapping
from dataclasses import replace

from multidict import CIMultiDict

from edgeflock.serve.proxy.http.cache_key import split_key
from edgeflock.serve.proxy.http.freshness import Lifetimes
from edgeflock.serve.proxy.http.headers import Headers
from edgeflock.serve.proxy.http.metadata import IMPLIED_VARY, Metadata
from edgeflock.serve.proxy.http.request import CacheRequest, Interim
from edgeflock.serve.proxy.http.response import Unavailable
from edgeflock.serve.proxy.metrics import Metrics
from edgeflock.serve.proxy.routing import Rule
from edgeflock.serve.proxy.settings import ProxySettings
from edgeflock.serve.proxy.sources.failover import Failover
from edgeflock.serve.proxy.sources.upstream import Upstream

_ALWAYS_HEARD = ("accept", "accept-language", "x-forwarded-for", "x-forwarded-proto")


class OriginClient:
    """Sends each key's ranges and revalidations to its origin, under its rule."""

    def __init__(
        self, settings: ProxySettings, known_vary: Callable[[str], Iterable[str]], metrics: Metrics
    ) -> None:
        self._known_vary = known_vary
        self._metrics = metrics
        self._origins: dict[str | None, Failover] = {}
        self.configure(settings)

    def configure(self, settings: ProxySettings) -> None:
        """Takes these origins and rules from now on. Requests under way end as they began."""
        figures = self._metrics.origins
        origins = {
            each.host: Failover(each, settings.origin_seconds, figures)
            for each in settings.routing.origins
        }
        self.close()
        figures.up.clear()
        self.settings, self._origins = settings, origins

    def close(self) -> None:
        for origin in self._origins.values():
            origin.close()

    def resolve(self, key: str, reference: str) -> str | None:
        """The target that a URL in the response for `key` leads to. None if it leads elsewhere."""
        origin = self.settings.routing.origin_of(key)
        return self._origins[origin.host].resolve(split_key(key)[1], reference) if origin else None

    async def get(
        self, request: CacheRequest, stored: Metadata | None
    ) -> tuple[Metadata, Upstream | None]:
        """The response to a GET or HEAD. If the origin confirms `stored`, it has no body."""
        headers = self._headers(request, self._known_vary(request.path))
        conditions, span = stored.validators() if stored else {}, request.span
        rule, asked_again = self.settings.routing.rule_of(request.path), False
        default = self.settings.fresh_seconds if rule.fresh_seconds is None else rule.fresh_seconds
        lifetimes = Lifetimes(default, rule.override, rule.error_seconds)
        # Each further try leaves something out, or is the one that adds what Vary names.
        while True:
            upstream = await self.open(
                request.method, request.path, headers | conditions, span, None, request.interim
            )
            said = _without_ignored_cookies(upstream.headers, rule)
            meta = self._marked(Metadata.of(upstream.status, said, upstream.asked, lifetimes))
            unheard = not self._headers(request, meta.vary).keys() <= headers.keys()
            if stored and conditions and upstream.status == 304:
                upstream.close()
                if stored.confirmed_by(said):
                    meta = self._marked(stored.updated(said, upstream.asked, lifetimes))
                    return self._for(request, meta), None
                conditions = {}
            elif span and (
                upstream.status in (206, 416)
                or (upstream.partial and not meta.satisfies_if_range(request.if_range))
            ):
                span = None
            elif unheard and not asked_again:
                headers, asked_again = headers | self._headers(request, meta.vary), True
            else:
                break
            upstream.close()
        # Only a site says 401 to a user with a session, and the rest were not asked for.
        unusable = (206, 304, 407) if self.settings.public else (206, 304, 407, 401)
        if meta.status in unusable or not 200 <= meta.status < 600:
            upstream.close()
            raise Unavailable(f"the origin answered {meta.status}")
        # A body that ends only with its connection cannot be told from one that was cut off.
        chunked = upstream.headers.get("Transfer-Encoding", "").lower() == "chunked"
        framed = meta.size is not None or chunked or request.method == "HEAD"
        if unheard or not framed or rule.bypass:
            meta = replace(meta, shareable=False)
        return self._for(request, meta), upstream

    async def reopen(self, request: CacheRequest, meta: Metadata) -> Upstream:
        """Asks again for the whole of the item that `meta` describes."""
        return await self.open("GET", request.path, self._headers(request, meta.vary))

    async def open(
        self,
        method: str,
        key: str,
        headers: Mapping[str, str],
        span: slice | None = None,
        body: AsyncIterable[bytes] | None = None,
        interim: Interim | None = None,
    ) -> Upstream:
        host, target = split_key(key)
        if (origin := self.settings.routing.origin_of(key)) is None:
            raise Unavailable("this site has no origin for the host")
        # The host as the key has it, so that nothing outside the key shapes a stored response.
        if origin.pass_host and host:
            headers = {**headers, "host": host}
        upstream = await self._origins[origin.host].open(
            method, target, headers, span, body, interim
        )
        upstream.count = self._count_bytes
        return upstream

    def _count_bytes(self, size: int) -> None:
        self._metrics.fetched["origin"] += size

    def _headers(self, request: CacheRequest, vary: Iterable[str]) -> dict[str, str]:
        """With sessions the origin hears only headers that choose between items."""
        if self.settings.public:
            return dict(request.headers)
        heard = {*_ALWAYS_HEARD, *vary} & request.headers.keys()
        return {name: request.headers[name] for name in sorted(heard)}

    def _marked(self, meta: Metadata) -> Metadata:
        """Behind a balancer, a redirect to HTTPS must not be served to those who use it."""
        if self.settings.pass_address and self.settings.trusted_balancers:
            marked = CIMultiDict(meta.headers, **{IMPLIED_VARY: "x-forwarded-proto"})
            return replace(meta, headers=marked)
        return meta

    def _for(self, request: CacheRequest, meta: Metadata) -> Metadata:
        """`meta`, not to be stored if its request makes it private or it can serve no other."""
        settings, now = self.settings, meta.asked
        reusable = (
            meta.fresh(now)
            or bool(meta.validators())
            or meta.usable_stale("stale-if-error", settings.stale_if_error, now)
            or meta.usable_stale("stale-while-revalidate", settings.stale_while_revalidate, now)
        )
        shareable = reusable and meta.shared_with(request) and not request.no_store
        return meta if shareable else replace(meta, shareable=False)


def _without_ignored_cookies(headers: Headers, rule: Rule) -> Headers:
    """The origin did not see these cookies, and must not replace them."""
    if not rule.ignore_cookies:
        return headers
    return CIMultiDict(
        (name, value)
        for name, value in headers.items()
        if not (name.lower() == "set-cookie" and rule.ignores_cookie(value))
    )
