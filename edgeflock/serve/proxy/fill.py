"""Takes in the body of a miss, and stores it if the policy admits it."""

import asyncio
import hashlib
from contextlib import suppress

from edgeflock.serve.proxy.disk.bodies import PACKED, SMALL
from edgeflock.serve.proxy.disk.store import Store
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.request import CacheRequest, Cause
from edgeflock.serve.proxy.http.response import Response, Unavailable
from edgeflock.serve.proxy.policy import PolicyHooks
from edgeflock.serve.proxy.sources.transfer import Download, Relay, Reopen, Spool
from edgeflock.serve.proxy.tasks import BackgroundTasks

LEAST_SPOOL = 256 << 20


class Filler:
    """Turns a relayed body into one that several users can share, and fills the store with it."""

    def __init__(self, store: Store, policy: PolicyHooks, tasks: BackgroundTasks) -> None:
        self.spool = Spool(max(store.capacity, LEAST_SPOOL))
        self._store = store
        self.policy = policy
        self._tasks = tasks

    async def take(
        self, request: CacheRequest, response: Response, reopen: Reopen, from_peer: bool
    ) -> Response:
        """The same response, with its body in memory or in a download.

        It stays relayed if it is private, only a range, or too large for the spool.
        """
        item, meta, relay = response.item, response.meta, response.body
        assert isinstance(relay, Relay)
        if request.method != "GET" or not meta.shareable:
            return response
        upstream = relay.upstream
        # A body that is checked before any of it is sent can still fail in an orderly way.
        small = meta.size is not None and meta.size <= (SMALL if from_peer else PACKED)
        if small and not upstream.partial:
            try:
                data = await upstream.read_all()
            finally:
                upstream.close()
            digest = hashlib.sha256(data).digest()
            if len(data) != meta.size or meta.digest not in (None, digest):
                raise Unavailable("the body is damaged")
            whole = meta if meta.digest else meta.with_digest(digest)
            response = Response(item, whole, data, *response[3:])
        await self.count(request, response)
        if small or upstream.partial:
            return response

        def wanted() -> bool:
            # A body of no stated size may be endless, so a user's ends with its readers.
            if meta.size is None:
                return request.cause is Cause.BACKGROUND and self._store.wants(
                    item, download.written
                )
            return self._store.wants(item, meta.size)

        async def keep(whole: Metadata) -> None:
            if meta.size is None:
                await self.count(request, response._replace(meta=whole))
            with suppress(OSError):
                self._store.add(item, file, whole)

        async def run() -> None:
            await download.run(upstream, keep)
            self._store.finish_fill(item, file)

        try:
            file = self._store.bodies.new_file()
            download = Download(meta, file, self.spool, reopen, from_peer, wanted)
        except OSError:
            self._store.finish_fill(item)
            return response
        self._tasks.start(run())
        return response._replace(body=download)

    async def count(self, request: CacheRequest, response: Response) -> None:
        """Tells the policy of a miss whose size is known, and stores a small body that it wants."""
        item, meta, body = response.item, response.meta, response.body
        if meta.size is None:
            return
        stored = self._store.entries.get(item)
        if stored and stored.meta.asked < meta.asked:
            self._store.drop(stored, replaced=stored.size == meta.size)
        if request.cause is not Cause.BACKGROUND:
            await self.policy.miss(request, item, meta.size, meta)
        if isinstance(body, bytes) and self.lacks(response):
            file = None
            with suppress(OSError):
                if len(body) > PACKED:
                    file = self._store.bodies.new_file()
                    await asyncio.to_thread(file.write_bytes, body)
                self._store.add(item, file or body, meta)
            self._store.finish_fill(item, file)

    def lacks(self, response: Response) -> bool:
        """Whether the store would keep this response, and does not have it."""
        item, size = response.item, response.meta.size
        return (
            size is not None and item not in self._store.entries and self._store.wants(item, size)
        )
