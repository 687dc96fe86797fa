"""An HTTPS client for one site, which signs in whenever it must. Users and peers both use it."""

import asyncio
import json
import time
from collections.abc import Callable, Mapping
from io import BytesIO

import aiohttp
from yarl import URL

from edgeflock.crypto.contract import verify_contract
from edgeflock.crypto.credentials import Wallet
from edgeflock.crypto.encoding import MAX_BYTES
from edgeflock.crypto.handshake import HandshakeClient, Rejected, Session
from edgeflock.crypto.tls import client_context, site_host
from edgeflock.serve.proxy.http.response import Unavailable
from edgeflock.serve.proxy.sources.http_client import HttpClient
from edgeflock.serve.proxy.sources.reply import Reply

RUN = "Edgeflock-Run"
"""The header of `/healthz` that tells one process of a site from another."""
_TRIES = 8
# aiohttp sends a longer body in parts only if it is given a file.
_LARGE_BODY = 1 << 19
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
        self.site_key = b""
        """The site's public key, once there has been a session."""
        self._wallet = wallet
        self._keep = keep
        self._session: Session | None = None
        self._signing_in = asyncio.Lock()
        self._http = http_session(authority, timeout)
        where, tls = URL(url), client_context(authority)
        self._host = where.raw_authority
        self._lean = HttpClient(
            where.raw_host or "", where.port or 0, tls, timeout, site_host(site), _MAX_FIELD_BYTES
        )

    async def sign_in(self) -> Session:
        """A new session. Raises `Rejected` if either side refuses the other."""
        handshake = HandshakeClient(self._wallet, self.site)
        contract = handshake.sign(
            await self._post("/handshake/hello", handshake.hello()), time.time()
        )
        self._session = handshake.finish(await self._post("/handshake/contract", contract))
        self.site_key = verify_contract(contract, self._wallet.operator).site.public
        self._keep(contract)
        return self._session

    async def request(
        self,
        method: str,
        path: str,
        headers: Mapping[str, str] | None = None,
        body: bytes | None = None,
    ) -> aiohttp.ClientResponse:
        """The caller releases the response."""
        session = await self._current(None)
        response = await self._send(method, path, _signed(headers, session), body)
        if response.status == 401:  # The site has restarted, or the session has just ended.
            response.release()
            response = await self._send(
                method, path, _signed(headers, await self._current(session)), body
            )
        return response

    async def fetch(self, method: str, path: str, headers: Mapping[str, str]) -> Reply:
        """As `request`, for a peer's GET or HEAD, without aiohttp's cost. It raises `OSError`."""
        session, headers = self._session, {"Host": self._host, **headers}
        if session is None or time.time() >= session.expires:
            session = await self._current(None)
        try:
            reply = await self._lean.request(method, path, _signed(headers, session))
            if reply.status == 401:
                reply.close()
                session = await self._current(session)
                reply = await self._lean.request(method, path, _signed(headers, session))
        except Unavailable as error:
            raise OSError(error) from None
        return reply

    async def close(self) -> None:
        self._lean.abort()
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
            data=BytesIO(body) if body and len(body) > _LARGE_BODY else body,
            allow_redirects=False,
            server_hostname=site_host(self.site),
        )


async def who_answers(http: aiohttp.ClientSession, url: str) -> tuple[str, str]:
    """The name of the site at `url`, and its run. It has yet to show that the name is its own."""
    async with http.get(f"{url}/healthz", allow_redirects=False) as response:
        try:
            name = json.loads(await read_short(response.content))["site"]
        except (ValueError, LookupError, TypeError):
            name = None
        if not isinstance(name, str):
            raise aiohttp.ClientPayloadError(f"{url} is no site's port for peers")
        return name, response.headers.get(RUN, "")


def http_session(authority: str, timeout: float, any_host: bool = False) -> aiohttp.ClientSession:
    """With `any_host` it takes any certificate of the authority's, whatever hosts that names."""
    context = client_context(authority)
    context.check_hostname = not any_host
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=context, limit=0),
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
