"""The Python client of a service: it signs in, fetches, and checks what comes."""

import asyncio
import hashlib
import io
import json
import os
import secrets
import threading
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import urljoin, urlsplit

import aiohttp
from yarl import URL

from edgeflock.crypto.handshake import Rejected
from edgeflock.crypto.wallets import enrolment_in, keep_contract, open_wallet
from edgeflock.model.errors import InputError, RunError
from edgeflock.serve.decoding import Decoder
from edgeflock.serve.proxy.http.cache_key import percent_encoded
from edgeflock.serve.proxy.http.metadata import stated_digest
from edgeflock.serve.proxy.http.site_client import SiteClient, http_session, read_short

Result = TypeVar("Result")
PathLike = str | os.PathLike[str]


class Client:
    """Fetches from the sites of the wallet's operator, and trusts no others.

        with Client("me.wallet") as client:
            client.get("https://127.0.0.1:8443/content/film.mp4", "film.mp4")

    Signed contracts are added to `contracts`, by default the wallet's name plus `.contracts`.
    A bad wallet or URL raises `InputError`; a error or a failed transfer, `RunError`.
    """

    def __init__(
        self,
        wallet: PathLike,
        *,
        passphrase: str | None = None,
        contracts: PathLike | None = None,
        timeout: float = 60.0,
    ) -> None:
        self._authority = enrolment_in(Path(wallet)).authority
        self._wallet = open_wallet(Path(wallet), passphrase)
        self._contracts = Path(contracts or f"{os.fspath(wallet)}.contracts")
        self._timeout = timeout
        self._clients: dict[str, SiteClient] = {}
        # A loop of its own lets it be called from anywhere, a notebook's running loop included.
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._connecting = asyncio.Lock()

    def get(self, url: str, file: PathLike) -> str:
        """Writes `file` once the whole item has come. Gives the Cache-Status header."""
        path = Path(file)
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a plain file. Name one to write.")
        draft = path.parent / f".edgeflock-{secrets.token_hex(8)}.part"
        try:
            with draft.open("xb") as out:
                status = self._run(self._fetch(url, out.write))
                out.flush()
                os.fsync(out.fileno())
            draft.replace(path)
        except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
            raise InputError(f"cannot write {path}: {error.strerror}. Choose another.") from None
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror}.") from None
        finally:
            if draft.exists():
                draft.unlink()
        return status

    def read(self, url: str) -> bytes:
        """The whole item, in memory."""
        self._run(self._fetch(url, (out := io.BytesIO()).write))
        return out.getvalue()

    def login(self, url: str) -> str:
        """A new token for `Authorization: Bearer`, good at this site only."""

        async def work() -> str:
            async with self._site(url) as (client, _):
                return (await client.sign_in()).token.hex()

        return self._run(work())

    def purge(self, url: str) -> list[str]:
        """Drops the item at every site. Gives those that are down, and will when they are back."""

        async def work() -> list[str]:
            async with self._answer("DELETE", url) as response:
                return list((await response.json())["pending"])

        return self._run(work())

    def close(self) -> None:
        async def work() -> None:
            for client in self._clients.values():
                await client.close()

        if not self._loop.is_closed():
            self._run(work())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, work: Coroutine[Any, Any, Result]) -> Result:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()

    async def _fetch(self, url: str, write: Callable[[bytes], object]) -> str:
        async with self._answer("GET", url) as response:
            seen, decoder = hashlib.sha256(), Decoder(url, response.headers, write)
            async for chunk in response.content.iter_any():
                seen.update(chunk)
                decoder.write(chunk)
            decoder.finish()
            if stated_digest(response.headers) not in (None, seen.digest()):
                raise RunError(f"{url}: the body does not match its digest. Try again.")
            return response.headers.get("Cache-Status", "")

    @asynccontextmanager
    async def _answer(self, method: str, url: str) -> AsyncIterator[aiohttp.ClientResponse]:
        async with self._site(url) as (client, path):
            answer = await client.request(method, path)
            # A site passes on only the redirect from a folder's name to the name with a slash.
            if 300 < answer.status < 400 and "Location" in answer.headers:
                answer.release()
                path = _split(urljoin(url, answer.headers["Location"]))[1]
                answer = await client.request(method, path)
            async with answer:
                if answer.status != 200:
                    said = await read_short(answer.content)
                    ours = "Via" not in answer.headers
                    why = said.decode(errors="replace").strip() if ours else "from the origin"
                    raise RunError(f"{url}: status {answer.status}: {why!r}")
                yield answer

    @asynccontextmanager
    async def _site(self, url: str) -> AsyncIterator[tuple[SiteClient, str]]:
        """The client for a URL's site, and its path. What goes wrong becomes one message."""
        site, path = _split(url)
        try:
            async with self._connecting:
                if site not in self._clients:
                    keep = partial(keep_contract, self._contracts)
                    self._clients[site] = SiteClient(
                        site,
                        await self._name(site),
                        self._wallet,
                        self._authority,
                        keep,
                        self._timeout,
                    )
            yield self._clients[site], path
        except Rejected as error:
            raise RunError(f"{site}: the handshake failed: {str(error)!r}") from None
        except aiohttp.ClientConnectorCertificateError as error:
            why = getattr(error.certificate_error, "verify_message", "")
            raise RunError(
                f"{site} is not certified by this wallet's operator ({why}). Check the address "
                "and the wallet; `serve --hostname` certifies more names."
            ) from None
        except aiohttp.ClientConnectorError as error:
            raise RunError(f"cannot reach {site}: {error.strerror}. Is it running?") from None
        except (aiohttp.ClientError, TimeoutError):
            raise RunError(f"{url}: the answer was cut off, or did not come. Try again.") from None

    async def _name(self, site: str) -> str:
        """Whoever gives this name must then show the certificate and the credential for it."""
        async with (
            http_session(self._authority, self._timeout) as http,
            http.get(f"{site}/healthz", allow_redirects=False) as response,
        ):
            try:
                return str(json.loads(await read_short(response.content))["site"])
            except (ValueError, LookupError, TypeError):
                raise RunError(f"{site} is not an edgeflock site. Check the address.") from None


def _split(text: str) -> tuple[str, str]:
    try:
        url = URL(text)
        if url.scheme == "https" and url.host:
            parts = urlsplit(text)
            target = f"{parts.path or '/'}?{parts.query}" if parts.query else parts.path or "/"
            return str(url.origin()), percent_encoded(target)
    except ValueError:
        pass
    raise InputError(f"{text!r} cannot be used. Write it as https://HOST:PORT/content/PATH.")
