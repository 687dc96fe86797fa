"""apt as a user, and the nginx of deploy/ in front of two sites."""

import asyncio
import getpass
import hashlib
import json
import shutil
from pathlib import Path

import pytest
from aiohttp import web

from edgeflock.serve.proxy.routing import OriginSettings
from support.proxies import noise
from support.serving import NGINX, free_ports, nginx
from support.wire import port_of

pytestmark = pytest.mark.medium
RECIPE = Path(__file__).parents[2] / "deploy" / "nginx" / "edgeflock.conf"


async def run(*command, **options):
    process = await asyncio.create_subprocess_exec(
        *map(str, command), stdout=-1, stderr=-1, **options
    )
    out, err = await asyncio.wait_for(process.communicate(), 120)
    assert process.returncode == 0, err
    return out


@pytest.mark.skipif(not shutil.which("apt-get"), reason="apt is not installed")
async def test_apt_fetches_from_a_flat_repository(net, tmp_path):
    (repository := tmp_path / "www" / "apt").mkdir(parents=True)
    (repository / "sample_1.0+x_all.deb").write_bytes(package := noise(100_000))
    (repository / "Packages").write_text(
        "Package: sample\nVersion: 1.0+x\nArchitecture: all\nFilename: ./sample_1.0+x_all.deb\n"
        f"Size: {len(package)}\nSHA256: {hashlib.sha256(package).hexdigest()}\n"
    )
    await net.start(0, public=True, origin=str(tmp_path / "www"))
    # With a root of its own, apt reads none of this machine's sources, proxies or hooks.
    root = tmp_path / "root"
    for folder in ("etc/apt/apt.conf.d", "var/lib/apt/lists/partial", "var/cache/apt"):
        (root / folder).mkdir(parents=True)
    (root / "etc/apt/sources.list").write_text(f"deb [trusted=yes] {net.public_urls[0]}/apt ./\n")
    (config := root / "apt.conf").write_text(
        f'Dir "{root}"; Dir::State::status "/dev/null"; APT::Sandbox::User "{getpass.getuser()}";'
    )
    options = {"cwd": root, "env": {"APT_CONFIG": str(config), "PATH": "/usr/bin:/bin"}}
    await run("apt-get", "update", **options)
    await run("apt-get", "download", "sample", **options)
    assert (root / "sample_1.0+x_all.deb").read_bytes() == package
    assert "/apt/Packages" in net.caches[0].store.entries


@pytest.mark.skipif(not NGINX, reason="nginx is not installed")
async def test_the_nginx_recipe_gives_http2_websockets_and_a_second_site(net, tmp_path):
    async def page(request):
        if "Upgrade" in request.headers:
            await (socket := web.WebSocketResponse()).prepare(request)
            await socket.send_str((await socket.receive_str()).upper())
            return socket
        request.transport.write(b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n")
        heard = [request.headers[f"X-Forwarded-{name}"] for name in ("For", "Proto")]
        heard += [request.host, request.raw_path, len(await request.read())]
        return web.json_response(heard, headers={"X-Long": "x" * 20_000})

    net.origin.otherwise, port = page, free_ports(2)
    behind = {"pass_address": True, "trusted_balancers": ("127.0.0.1",)}
    origins = (OriginSettings((net.origin.root,), "a.example", pass_host=True),)
    await net.start(0, 1, public=True, origins=origins, **behind)
    (identity := tmp_path / "site.pem").write_bytes(net.operator.equip("x", ["a.example"])[1])
    (authority := tmp_path / "ca.pem").write_text(net.operator.authority)
    (upload := tmp_path / "upload").write_bytes(bytes(1_000_000))
    recipe = RECIPE.read_text()
    for example, real in {
        "127.0.0.1:8080": f"127.0.0.1:{port_of(net.public_urls[0])}",
        "10.0.0.2:8080": f"127.0.0.1:{port_of(net.public_urls[1])}",
        "10.0.0.8:80": f"127.0.0.1:{port_of(net.origin.root)}",
        "listen 443": f"listen 127.0.0.1:{port}",
        "/etc/ssl/certs/a.example.pem": identity,
        "/etc/ssl/private/a.example.key": identity,
    }.items():
        assert example in recipe
        recipe = recipe.replace(example, str(real))

    async def curl(*more):
        command = ["curl", "-fsS", "--noproxy", "*", "--http2", "--cacert", authority]
        command += ["--resolve", f"a.example:{port}:127.0.0.1", "--interface", "127.0.0.7"]
        command += [
            "-H",
            "X-Forwarded-For: 192.0.2.1",
            "-w",
            "\n%{http_version} %header{cache-status}",
        ]
        out = await run(*command, *more, f"https://a.example:{port}/a%2Bb?c")
        body, _, facts = out.decode().partition("\n")
        return json.loads(body), facts

    heard = ["127.0.0.7", "https", "a.example", "/a%2Bb?c"]
    with nginx(tmp_path / "nginx", tmp_path, http=recipe, port=port + 1):
        assert (await curl("-T", upload))[0] == [*heard, 1_000_000]
        assert (await curl())[0] == [*heard, 0]
        assert await curl() == ([*heard, 0], '2 "s0"; hit')
        url, name = f"wss://127.0.0.1:{port}/chat", {"server_hostname": "a.example"}
        async with net.http.ws_connect(url, **name) as socket:
            await socket.send_str("hello")
            assert await socket.receive_str() == "HELLO"
        await net.stop(0)
        assert (await curl())[1].startswith('2 "s1"')
