"""Downloads, from a server of the test's own on loopback."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import omiczoo as oz
from omiczoo.datasets import download

CONTENT = b"gene\tcount\n" * 1000
SOURCE = download.Source("owner/name", "abc", "data/x.tsv", hashlib.sha256(CONTENT).hexdigest())


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        self.send_response(self.server.status)
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        self.wfile.write(self.server.body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.status, server.body = [], 200, CONTENT
        monkeypatch.setattr(download, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("OMICZOO_DATA", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_a_file_is_downloaded_once_and_again_if_the_cache_is_damaged(server):
    assert download.fetch(SOURCE).read_bytes() == CONTENT
    download.fetch(SOURCE).write_bytes(b"damaged")
    assert server.asked == ["/owner/name/abc/data/x.tsv"]
    assert download.fetch(SOURCE).read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (200, CONTENT.upper(), "checksum"),
        (200, CONTENT[:99], "failed|checksum"),
        (404, b"", "failed"),
    ],
    ids=["wrong", "cut short", "absent"],
)
def test_a_bad_download_is_not_kept(server, tmp_path, status, body, cause):
    server.status, server.body = status, body
    with pytest.raises(oz.InputError, match=cause):
        download.fetch(SOURCE)
    assert not list((tmp_path / "data").iterdir())


def test_offline_the_error_says_which_file_to_put_where(server, tmp_path):
    server.shutdown()
    server.server_close()
    with pytest.raises(oz.InputError) as error:
        download.fetch(SOURCE)
    assert f"{SOURCE.url} elsewhere and put it in {tmp_path / 'data'}" in str(error.value)
    (tmp_path / "data" / "x.tsv").write_bytes(CONTENT)
    assert download.fetch(SOURCE).read_bytes() == CONTENT


def test_the_users_own_folder_comes_first_and_is_checked_too(server, tmp_path, monkeypatch):
    monkeypatch.setenv("OMICZOO_DATA", str(tmp_path))
    (tmp_path / "x.tsv").write_bytes(CONTENT)
    assert download.fetch(SOURCE) == tmp_path / "x.tsv"
    (tmp_path / "x.tsv").write_bytes(b"other")
    with pytest.raises(oz.InputError, match="not the published file"):
        download.fetch(SOURCE)
    assert server.asked == []
