"""Downloads, from a server on the loopback interface."""

import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import dnopt
from dnopt.io.cases import has_case
from dnopt.io.fetch import DOWNLOADS, Download, fetch

CONTENT = bytes(range(256)) * 100
SHA256 = hashlib.sha256(CONTENT).hexdigest()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        self.send_response(self.server.status)
        self.send_header("Content-Length", str(len(self.server.body) + self.server.withheld))
        self.end_headers()
        self.wfile.write(self.server.body)

    def log_message(self, *args):
        pass


def point_at(port, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name, download in list(DOWNLOADS.items()):
        url = f"http://127.0.0.1:{port}/commit/{download.file_name}"
        monkeypatch.setitem(DOWNLOADS, name, Download(url, SHA256))


@pytest.fixture(autouse=True)
def server(empty_cache, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.body, server.withheld = 0, 200, CONTENT, 0
        point_at(server.server_port, monkeypatch)
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_download_lands_in_the_cache_once(server, empty_cache, name):
    assert not has_case(name)
    assert fetch(name) == fetch(name) == empty_cache / DOWNLOADS[name].file_name
    assert [path.read_bytes() for path in empty_cache.iterdir()] == [CONTENT]
    assert server.requests == 1
    assert [other for other in DOWNLOADS if has_case(other)] == [name]


def test_a_damaged_copy_is_replaced():
    fetch("swiss55").write_bytes(b"damaged")
    assert fetch("swiss55").read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"body": b"something else"}, f"SHA-256 [0-9a-f]{{64}}, not {SHA256}"),
        ({"status": 404}, "cannot download swiss55 .*404"),
        ({"body": CONTENT[:1000], "withheld": len(CONTENT) - 1000}, "download"),
    ],
)
def test_a_bad_download_leaves_nothing(server, empty_cache, fault, message):
    vars(server).update(fault)
    with pytest.raises(dnopt.InputError, match=message):
        fetch("swiss55")
    assert not list(empty_cache.glob("*"))


def test_no_connection_says_what_else_to_do(monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        point_at(deaf.getsockname()[1], monkeypatch)
        monkeypatch.setattr("dnopt.io.fetch._TIMEOUT_S", 1.0)
        with pytest.raises(dnopt.InputError, match=r"cannot download swiss55 .* set DNOPT_DATA"):
            fetch("swiss55")


def test_a_cache_that_cannot_be_written_is_named(empty_cache):
    empty_cache.parent.write_text("a file, where a folder is needed")
    with pytest.raises(dnopt.InputError, match=r"cannot write .*grid\.mat"):
        fetch("swiss55")


@pytest.mark.parametrize(
    ("name", "message"), [("baran33", "comes with dnopt"), ("swiss", "cases swiss55, epfl25")]
)
def test_bundled_and_unknown_names_are_refused(server, name, message):
    with pytest.raises(dnopt.InputError, match=message):
        fetch(name)
    assert server.requests == 0


@pytest.mark.parametrize("name", DOWNLOADS)
def test_loading_never_downloads(server, name):
    with pytest.raises(dnopt.InputError, match=f"dnopt fetch {name}"):
        dnopt.load_case(name)
    assert server.requests == 0
