"""The fetches that a site has under way, which its other users and its peers may join.

The first request for an item leads, and those that come meanwhile wait for its response. They take
it if it is shareable, fresh and of their variant, and read a large body as it grows. A peer may
wait only for a fetch that is *claimed*: one that is known to wait for no peer itself, so that two
sites never wait for each other.
"""

import asyncio
import time
from collections.abc import Awaitable

from edgeflock.serve.fleet.directory import Directory
from edgeflock.serve.proxy.disk.store import Store
from edgeflock.serve.proxy.http.cache_key import item_of
from edgeflock.serve.proxy.http.request import CacheRequest
from edgeflock.serve.proxy.http.response import Response, Unavailable
from edgeflock.serve.proxy.sources.transfer import READ_AHEAD, Download
from edgeflock.serve.proxy.tasks import BackgroundTasks

Fetch = asyncio.Future[Response | Unavailable | None]
"""A fetch that others may join. It gives None if its response is not for them."""


class SharedFetches:
    """By item. A fetch counts until its body has arrived."""

    def __init__(self, store: Store, directory: Directory, tasks: BackgroundTasks) -> None:
        self.claimed: set[Fetch] = set()
        self._store, self._directory, self._tasks = store, directory, tasks
        self._fetches: dict[str, Fetch] = {}

    def __contains__(self, item: str) -> bool:
        return item in self._fetches

    def of(self, item: str) -> Fetch | None:
        """None too if its transfer has failed, or has long waited for a user who does not read."""
        fetch = self._fetches.get(item)
        shared = fetch.result() if fetch and fetch.done() else None
        return None if isinstance(shared, Response) and _is_dead(shared) else fetch

    def for_request(self, request: CacheRequest) -> Fetch | None:
        return self.of(item_of(request.path, self._store.vary(request.path), request.headers))

    async def arriving_for_peer(self, request: CacheRequest) -> Response | None:
        """The response of a fetch that a peer may join, with the peer as one more reader."""
        fetch = self.for_request(request)
        if fetch is None or not (fetch.done() or fetch in self.claimed):
            return None
        shared = await asyncio.shield(fetch)
        if (
            not isinstance(shared, Response)
            or _is_dead(shared)
            or not self.may_join(request, shared)
            or shared.item != item_of(request.path, shared.meta.vary, request.headers)
        ):
            return None
        if isinstance(shared.body, Download):
            shared.body.add_reader()
        return shared

    def may_join(self, request: CacheRequest, shared: Response) -> bool:
        meta, body = shared.meta, shared.body
        if isinstance(body, Download) and not body.whole:
            start = request.span.indices(meta.size)[0] if request.span and meta.size else 0
            if body.ended.is_set() or start > body.written + READ_AHEAD:
                return False
        usable = meta.fresh(time.time()) and meta.shared_with(request)
        return usable and not self._store.purged(request.path, meta)

    async def lead(self, item: str, path: str, fetching: Awaitable[Response]) -> Response:
        """Awaits the response, for one request and for those that come meanwhile."""
        fetch = self._fetches[item] = asyncio.get_running_loop().create_future()
        shared: Response | Unavailable | None = None
        try:
            response = await fetching
            if response.meta.shareable and isinstance(response.body, bytes | Download):
                shared = response
            return response
        except Unavailable as error:
            shared = error
            raise
        finally:
            fetch.set_result(shared)
            self.claimed.discard(fetch)
            if isinstance(shared, Response) and isinstance(shared.body, Download):
                arriving, meta = self._directory.arriving, shared.meta
                arriving(path, meta.born + meta.lifetime)
                ended = self._tasks.start(shared.body.ended.wait())
                ended.add_done_callback(lambda _: arriving(path, None))
                ended.add_done_callback(lambda _: self._forget(item, fetch))
            else:
                self._forget(item, fetch)

    def _forget(self, item: str, fetch: Fetch) -> None:
        if self._fetches.get(item) is fetch:
            del self._fetches[item]


def _is_dead(response: Response) -> bool:
    return isinstance(response.body, Download) and response.body.dead
