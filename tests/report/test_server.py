"""The viewer's server: whom it answers, and what it will not read."""

import http.client
import json
import signal
import socket
import subprocess
import sys
from urllib.parse import parse_qsl, urlencode, urlsplit

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

from report.support import LAMS, chain_of, noise
from tvsweep._cli import main

TILE = {"top": 0, "left": 0, "height": 8, "width": 8, "down": 1, "across": 1, "section": 0}
PATHS = ["", "catalogue", "run", "overview", "chain", "tile"]


def ask(url, path="", method="GET", host=None, **query):
    """The status and the body. The URL's token is sent, unless another is given."""
    address = urlsplit(url)
    query = urlencode(dict(parse_qsl(address.query)) | query)
    connection = http.client.HTTPConnection(address.hostname, address.port)
    try:
        connection.request(method, f"/{path}?{query}", headers={"Host": host} if host else {})
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def contents(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def test_only_the_token_and_a_loopback_name_get_an_answer(quick, serve):
    out = quick(images={"secret": "camera:8"})
    before, url = contents(out), serve(out)
    request = {"chain": chain_of(out).name, "variable": "f", **TILE}
    for path in PATHS:
        assert ask(url, path, **request)[0] == 200
        assert ask(url, path, host="localhost:9999", **request)[0] == 200  # as by ssh -L
        wrong = [{"token": ""}, {"token": url[-8:]}, {"token": "é"}]
        wrong += [{"host": "example.invalid"}, {"host": "localhost.example.invalid"}]
        for change in wrong:
            status, body = ask(url, path, **request, **change)
            assert (status, b"secret" in body) == (403, False)
        for method in ("POST", "PUT", "DELETE"):
            assert ask(url, path, method, **request)[0] == 405
    assert contents(out) == before
    assert urlsplit(serve(out)).query != urlsplit(url).query


def test_no_file_outside_the_store_is_read(quick, serve):
    out, other = quick(name="served"), quick(name="private", images={"secret": noise(24, 24)})
    mine, theirs = chain_of(out), chain_of(other)
    url = serve(out)
    for path in ("config.yaml", "results.zarr/zarr.json", "../private/config.yaml"):
        assert ask(url, path)[0] == 404
    climbing = f"../../../private/results.zarr/chains/{theirs.name}"
    assert ask(url, "chain", chain=climbing)[0] == 404

    (out / "results.zarr/chains/link").symlink_to(other / "results.zarr/chains" / theirs.name)
    assert ask(url, "chain", chain="link")[0] == 404
    assert b"secret" not in ask(url, "catalogue")[1] + ask(url, "overview")[1]

    document = out / "results.zarr/chains" / mine.name / "zarr.json"
    group = json.loads(document.read_text())
    group["attributes"]["input"] = f"../../../private/results.zarr/inputs/{theirs.attrs['input']}"
    document.write_text(json.dumps(group))
    status, body = ask(url, "tile", chain=mine.name, variable="f", **TILE)
    assert (status, b"is damaged" in body) == (500, True)


def test_a_tile_is_the_means_of_blocks_inside_the_image(quick, serve):
    out = quick()
    url, chain = serve(out), chain_of(out)
    request = {"chain": chain.name, "variable": "u", "lam": LAMS[2], **TILE}
    _, body = ask(url, "tile", **request | {"top": 4, "down": 2, "across": 3})
    blocks = chain.u.values[2, 4:20].reshape(8, 2, 8, 3).mean(axis=(1, 3))
    assert_allclose(np.frombuffer(body, "<f2").reshape(8, 8), 255 * blocks, rtol=2**-10)
    outside = [{"top": -1}, {"left": 17}, {"down": 0}, {"height": 10**9}, {"section": 1}]
    unknown = [{"channel": 1}, {"lam": 0.5}, {"lam": "x"}, {"variable": "is_damaged"}]
    assert {ask(url, "tile", **request | change)[0] for change in outside + unknown} == {404}


def test_the_command_prints_its_url_listens_on_loopback_and_stops(noisy):
    command = [sys.executable, "-m", "tvsweep", "view", noisy, "--no-browser", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as viewer:
        try:
            url = viewer.stdout.readline().strip()
            assert len(json.loads(ask(url, "catalogue")[1])["cases"]) == 2
            sockets = psutil.Process(viewer.pid).net_connections()
            assert [s.laddr.ip for s in sockets if s.status == "LISTEN"] == ["127.0.0.1"]
        finally:
            viewer.send_signal(signal.SIGINT)
    assert viewer.returncode == 0


@pytest.mark.parametrize(("port", "message"), [(None, "Choose another --port"), (70000, "65535")])
def test_a_port_that_will_not_do(noisy, capsys, port, message):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["view", str(noisy), "--port", str(port or taken.getsockname()[1])]) == 2
    assert message in capsys.readouterr().err
