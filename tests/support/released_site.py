"""Drives `edgeflock serve` from outside, in the same way for a release and for this checkout."""

import json
import re
import ssl
import subprocess
import sys
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPSConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

from support.waiting import wait_until

# Seconds. So long that what a release stored is still fresh whenever the tests run.
LIFETIME = 2_000_000_000
# Each a path and the user's language. The origin varies only /varied by language.
REQUESTS = [
    *((path, "en") for path in ("/page", "/page?edition=2", "/moved", "/gone", "/varied")),
    ("/varied", "fr"),
]
# Each is the port, the method, the path, and whether an operator's session comes with it.
ROUTES = [
    ("public", "GET", "/.edgeflock/ready", False),
    ("public", "HEAD", "/page", False),
    ("admin", "GET", "/healthz", False),
    ("admin", "GET", "/readyz", False),
    ("admin", "GET", "/metrics", False),
    ("admin", "GET", "/metrics", True),
    ("admin", "GET", "/content/page", False),
    ("admin", "GET", "/content/page", True),
    ("admin", "HEAD", "/content/page", True),
    ("admin", "DELETE", "/content/purged", False),
    ("admin", "DELETE", "/content/purged", True),
]


@contextmanager
def origin(version):
    """An HTTP server whose bodies end in `version`. Gives its URL."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = f"{self.path} {self.headers['Accept-Language']} {version}".encode()
            self.send_response({"/moved": 301, "/gone": 410}.get(self.path, 200))
            self.send_header("Cache-Control", f"max-age={LIFETIME}")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Content-Type", "text/plain")
            self.send_header("ETag", f'"{version}"')
            if self.path == "/moved":
                self.send_header("Location", "/page")
            if self.path == "/varied":
                self.send_header("Vary", "Accept-Language")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def serving(folder, flags, sites, env=None):
    """Runs `serve` in `folder` until the block ends. Waits for that many sites to be announced."""
    program = [sys.executable, "-P", "-m", "edgeflock", "serve", *flags.split()]
    out, err = folder / "serve.out", folder / "serve.err"
    with (
        out.open("w") as printed,
        err.open("w") as said,
        subprocess.Popen(program, cwd=folder, env=env, stdout=printed, stderr=said) as process,
    ):
        try:
            wait_until(lambda: out.read_text().count(" pid ") >= sites or process.poll())
            assert process.poll() is None, err.read_text()
            yield
        finally:
            process.terminate()
    assert process.returncode == 0, err.read_text()


def answer(port, path, language):
    """What a user of a public site gets, and whether it came from the site's own disk."""
    with closing(HTTPConnection("127.0.0.1", port, timeout=120)) as site:
        site.request("GET", path, headers={"Accept-Language": language})
        response = site.getresponse()
        kept = ("Cache-Control", "Content-Type", "ETag", "Location", "Vary")
        nearest_cache = response.getheader("Cache-Status", "").split(",")[-1]
        return {
            "status": response.status,
            "headers": {name: response.headers[name] for name in kept},
            "body": response.read().decode(),
            "hit": bool(re.search(r"; ?hit\b", nearest_cache)),
        }


def routes(public_port, admin_port, authority, token):
    """For each of ROUTES: the status, and the names of its JSON fields or of its metrics."""
    found = {}
    for port, method, path, signed_in in ROUTES:
        if port == "public":
            site = HTTPConnection("127.0.0.1", public_port, timeout=120)
        else:
            trust = ssl.create_default_context(cafile=authority)
            site = HTTPSConnection("127.0.0.1", admin_port, timeout=120, context=trust)
        with closing(site):
            session = {"Authorization": f"Bearer {token}"} if signed_in else {}
            site.request(method, path, headers=session)
            response = site.getresponse()
            text = response.read().decode()
        names = re.findall(r"^# TYPE (.+)", text, re.MULTILINE)
        if response.status == 200 and text.startswith("{"):
            names = list(json.loads(text))
        route = f"{port} {method} {path}" + " with a session" * signed_in
        found[route] = {"status": response.status, "names": names}
    return found
