"""The operator's own TLS certificate for public mode, reloaded when its files change."""

import asyncio
import logging
import ssl
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cryptography import x509

from edgeflock.model.errors import InputError
from edgeflock.serve.proxy.http.listener import Listener

CHECK_SECONDS = 1.0
_log = logging.getLogger(__name__)


class CertificateFiles(NamedTuple):
    """A certificate chain and its private key, as PEM files. They may be one file."""

    chain: Path
    key: Path

    def context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        try:
            # Without a password to try, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(self.chain, self.key, password="")
        except OSError as error:
            why = (
                "they do not match, or are not PEM"
                if isinstance(error, ssl.SSLError)
                else error.strerror
            )
            raise InputError(
                f"cannot use the certificate {self.chain} with the key {self.key}: {why}. Give a "
                "chain and its key without a passphrase, at the same path on every site's machine."
            ) from None
        return context

    def expires(self) -> float | None:
        """When the first certificate of the chain does. None while the file is faulty."""
        with suppress(OSError, ValueError):
            first = x509.load_pem_x509_certificates(self.chain.read_bytes())[0]
            return first.not_valid_after_utc.timestamp()
        return None

    async def keep_loaded(self, listener: Listener) -> None:
        """Gives the listener each new certificate. While the files are faulty it keeps the last."""
        loaded = failed = None
        while True:
            await asyncio.sleep(CHECK_SECONDS)
            if (version := self._version()) == loaded:
                continue
            try:
                listener.tls, loaded = self.context(), version
            except InputError as error:
                # The first failure may only mean that one file was written before the other.
                if failed == version:
                    _log.warning("%s The last good certificate stays in use.", error)
                    loaded = version
                failed = version

    def _version(self) -> list[tuple[int, int]]:
        with suppress(OSError):
            return [(facts.st_ino, facts.st_ctime_ns) for facts in map(Path.stat, self)]
        return []
