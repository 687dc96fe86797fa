"""Users and origins that speak HTTP byte by byte, for what no well-made library would send."""

import asyncio
import socket
from contextlib import asynccontextmanager, suppress

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"


def port_of(url):
    return int(url.rpartition(":")[2])


def narrow_socket(url):
    """A connected socket whose small window keeps what is not read at the sender."""
    user = socket.socket()
    user.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 15)
    user.settimeout(60)
    user.connect(("127.0.0.1", port_of(url)))
    return user


async def exchange(url, request):
    """All that comes back for these bytes, until the site closes the connection."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port_of(url))
    writer.write(request)
    try:
        return await asyncio.wait_for(reader.read(), 30)
    finally:
        writer.close()


@asynccontextmanager
async def raw_origin(talk, tls=None):
    """Gives the URL of a server that calls `talk(reader, writer)` for each connection."""
    talks = []

    async def connected(reader, writer):
        talks.append(asyncio.current_task())
        with suppress(asyncio.IncompleteReadError, asyncio.CancelledError, OSError):
            await talk(reader, writer)
        writer.close()

    server = await asyncio.start_server(connected, "127.0.0.1", 0, ssl=tls)
    try:
        yield f"http{'s' if tls else ''}://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()
        for task in talks:
            task.cancel()
        await asyncio.gather(*talks)


def answering(response):
    """A `talk` that answers one request with these bytes."""

    async def talk(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(response)

    return talk
