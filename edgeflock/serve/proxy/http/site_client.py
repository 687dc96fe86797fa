"""An HTTPS client for one site, which signs in whenever it must. Users and peers both use it."""

import asyncio
import time
from collections.abc import Callable, Mapping

import aiohttp
from yarl import URL

from edgeflock.crypto.credentials import Wallet
from edgeflock.crypto.encoding import MAX_BYTES
from edgeflock.crypto.handshake import HandshakeClient, Rejected, Session
from edgeflock.crypto.tls import client_context, site_host

_TRIES = 8
# A peer sends all the origin's headers as JSON in one.
_MAX_FIELD_BYTES = 1 << 19


class SiteClient:
    """Holds a session with the site called `site`, and refuses any other that answers at `url`."""

    def __init__(
        self,
        url: str,
        site: str,
        wallet: Wallet,
        authority: str,
        keep: Callable[[bytes], object],
        timeout: float,
    ) -> None:
        """`keep` is given each signed contract."""
        self.url = url
        self.site = site
        self._wallet = wallet
        self._keep = keep
        self._session: Session | None = None
        self._signing_in = asyncio.Lock()
        self._http = http_session(authority, timeout)

    async def sign_in(self) -> Session:
        """A new session. Raises `Rejected` if either side refuses the other."""
        handshake = HandshakeClient(self._wallet, self.site)
        contract = handshake.sign(
            await self._post("/handshake/hello", handshake.hello()), time.time()
        )
        self._session = handshake.finish(await self._post("/handshake/contract", contract))
        self._keep(contract)
        return self._session

    async def request(
        self, method: str, path: str, headers: Mapping[str, str] | None = None
    ) -> aiohttp.ClientResponse:
        """The caller releases the response."""
        session = await self._current(None)
        response = await self._send(method, path, _signed(headers, session))
        if response.status == 401:  # The site has restarted, or the session has just ended.
            response.release()
            response = await self._send(
                method, path, _signed(headers, await self._current(session))
            )
        return response

    async def close(self) -> None:
        await self._http.close()

    async def _current(self, refused: Session | None) -> Session:
        async with self._signing_in:
            session = self._session
            if session is None or session is refused or time.time() >= session.expires:
                session = await self.sign_in()
            return session

    async def _post(self, path: str, message: bytes) -> bytes:
        for _ in range(_TRIES):
            async with await self._send("POST", path, {}, message) as response:
                answer = await read_short(response.content)
            if response.status != 429:
                break
            await asyncio.sleep(0.25)
        if response.status != 200:
            raise Rejected(answer.decode(errors="replace").strip())
        return answer

    async def _send(
        self, method: str, path: str, headers: Mapping[str, str], body: bytes | None = None
    ) -> aiohttp.ClientResponse:
        return await self._http.request(
            method,
            URL(self.url).with_path(path, encoded=True),
            headers=headers,
            data=body,
            allow_redirects=False,
            server_hostname=site_host(self.site),
        )


def http_session(authority: str, timeout: float) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=client_context(authority), limit=0),
        timeout=aiohttp.ClientTimeout(connect=timeout, sock_read=timeout),
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
        auto_decompress=False,
        max_field_size=_MAX_FIELD_BYTES,
    )


async def read_short(stream: aiohttp.StreamReader) -> bytes:
    """All of a short body, or enough of a longer one to tell that it is too long."""
    try:
        return await stream.readexactly(MAX_BYTES + 1)
    except asyncio.IncompleteReadError as ended:
        return ended.partial


def _signed(headers: Mapping[str, str] | None, session: Session) -> dict[str, str]:
    return {**(headers or {}), "Authorization": f"Bearer {session.token.hex()}"}
