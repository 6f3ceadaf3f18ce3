"""Every request here goes to a server that the test starts on loopback."""

import gzip
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from numpy.testing import assert_array_equal
from sample_files import CHAIN, matrix_files

from spcg import io
from spcg.cli import main
from spcg.io import collection

BUNDLE = gzip.compress(matrix_files()["bundle"])

# The status, the length promised and the body, by the name of the matrix.
ANSWERS = {
    "chain": (200, len(BUNDLE), BUNDLE),
    "unsized": (200, None, BUNDLE),
    "cut": (200, len(BUNDLE), BUNDLE[:-30]),
    "cut-unsized": (200, None, BUNDLE[:-3]),
    "login": (200, None, b"<html>Please log in</html>"),
    "busy": (503, 0, b""),
}


class Collection(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        name = self.path.removeprefix("/MM/HB/").removesuffix(".tar.gz")
        status, length, body = self.server.answers.get(name, (404, 0, b""))
        self.send_response(status)
        if length is not None:
            self.send_header("Content-Length", str(length))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    with HTTPServer(("127.0.0.1", 0), Collection) as server:
        server.requests, server.answers = [], dict(ANSWERS)
        server.address = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setenv("SPCG_BASE_URL", server.address)
        monkeypatch.setenv("SPCG_CACHE", str(tmp_path / "cache"))
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def fetch(server, capsys):
    def run(*arguments):
        return main(["fetch", *arguments, "--base-url", server.address + "/"]), *capsys.readouterr()

    return run


@pytest.mark.parametrize("name", ["chain", "unsized"])
def test_downloads_once_and_prints_the_path(fetch, server, tmp_path, name):
    path = tmp_path / "cache" / "HB" / f"{name}.tar.gz"
    assert fetch(f"HB/{name}") == fetch(f"HB/{name}") == (0, f"{path}\n", "")
    assert server.requests == [f"/MM/HB/{name}.tar.gz"]
    assert_array_equal(io.read_matrix(path).toarray(), CHAIN)


def test_address_from_the_environment(monkeypatch, server):
    addresses = []
    monkeypatch.setattr(collection, "fetch", lambda _, address, *a, **k: addresses.append(address))
    main(["fetch", "HB/chain"])
    assert addresses == [server.address]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("cut", "30 bytes still to come"),
        ("cut-unsized", "cut off"),
        ("login", "not a .tar.gz"),
        ("busy", "answered 503"),
        ("unknown", "no such matrix"),
    ],
)
def test_broken_download_leaves_nothing(fetch, tmp_path, name, cause):
    status, out, err = fetch(f"HB/{name}")
    assert (status, out, list(tmp_path.iterdir())) == (2, "", [])
    assert cause in err


@pytest.mark.parametrize("name", ["cut", "busy"])
def test_trying_again_works(fetch, server, name):
    assert "Try again" in fetch(f"HB/{name}")[2]
    server.answers[name] = ANSWERS["chain"]
    assert fetch(f"HB/{name}")[0] == 0


def test_the_remedies_for_a_name_and_for_the_cache_work(fetch, monkeypatch, tmp_path):
    (tmp_path / "cache").touch()
    assert "Set SPCG_CACHE to another folder" in fetch("HB/chain")[2]
    monkeypatch.setenv("SPCG_CACHE", str(tmp_path / "another"))
    assert "like HB/" in fetch("chain")[2]
    assert "capitals matter" in fetch("HB/Chain")[2]
    assert fetch("HB/chain")[0] == 0


def test_failed_refresh_keeps_the_cached_copy(fetch, server, tmp_path):
    fetch("HB/chain")
    server.answers["chain"] = ANSWERS["cut"]
    assert fetch("HB/chain", "--refresh")[0] == 2
    assert [path.read_bytes() for path in (tmp_path / "cache" / "HB").iterdir()] == [BUNDLE]


def test_progress_and_interruption(server, tmp_path):
    def interrupt(received, expected):
        assert 0 < received <= expected == len(BUNDLE)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        collection.fetch("HB/chain", server.address, interrupt)
    assert list(tmp_path.iterdir()) == []


def test_server_that_hangs_up(fetch, monkeypatch):
    monkeypatch.setattr(Collection, "do_GET", lambda self: None)
    assert "the download failed" in fetch("HB/chain")[2]


@pytest.mark.parametrize("name", ["chain", "../chain", "HB/../x", "/HB/chain", "HB/a?b", "HB/a b"])
def test_bad_names_are_never_requested(fetch, server, name):
    status, _, err = fetch(name)
    assert (status, server.requests) == (2, [])
    assert "GROUP/NAME" in err


def test_cache_follows_xdg(monkeypatch, tmp_path):
    monkeypatch.delenv("SPCG_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert collection.cache_folder() == tmp_path / "spcg"
