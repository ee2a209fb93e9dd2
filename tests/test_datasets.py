import functools
import hashlib
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

import bayesfish as bf
from bayesfish import datasets

CONTENT = b"year,catch,cpue\n2000,5,1\n2001,6,2\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A made-up public stock on a loopback server. Gives its file, and the requests for it."""
    file = tmp_path / "server/owner/repo/commit/dab.csv"
    file.parent.mkdir(parents=True)
    file.write_bytes(CONTENT)
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    handler = functools.partial(Handler, directory=tmp_path / "server")
    server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    files = {"dab.csv": hashlib.sha256(CONTENT).hexdigest()}
    entry = {"credit": "A lab", "options": {"name": "Dab"}, "files": files}
    catalogue = {"dab": entry | {"source": "owner/repo/commit"}, "private": entry}
    monkeypatch.setattr(datasets, "_catalogue", lambda: catalogue)
    monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("BAYESFISH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("BAYESFISH_DATA", str(tmp_path / "own"))
    yield file, requests
    server.shutdown()
    server.server_close()


def test_a_stock_is_downloaded_once_and_carries_its_credit(served):
    stock = datasets.load("dab")
    assert stock["catch"].values.tolist() == [5, 6] and "A lab" in stock.notes[0]
    assert datasets.load("dab", exclude="cpue").indices == ()
    assert served[1] == ["/owner/repo/commit/dab.csv"]


def test_the_users_folder_comes_first_and_is_checked(served, tmp_path):
    own = tmp_path / "own/dab/dab.csv"
    own.parent.mkdir(parents=True)
    own.write_bytes(CONTENT)
    assert datasets.files("dab") == [own] and not served[1]
    own.write_bytes(CONTENT.replace(b"5", b"7"))
    with pytest.raises(bf.InputError, match="checksum"):
        datasets.load("dab")


def test_a_wrong_or_absent_download_is_refused_and_not_kept(served, tmp_path):
    served[0].write_bytes(b"something else")
    with pytest.raises(bf.InputError, match="wrong checksum"):
        datasets.load("dab")
    served[0].unlink()
    with pytest.raises(bf.InputError, match=r"could not be fetched.*BAYESFISH_DATA"):
        datasets.load("dab")
    assert not list((tmp_path / "cache").rglob("*.csv"))


def test_names_without_a_download(served):
    with pytest.raises(bf.InputError, match="has no download"):
        datasets.load("private")
    with pytest.raises(bf.InputError, match="Did you mean 'dab'"):
        datasets.load("dabs")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
def test_every_checksum_is_that_of_the_published_file(shared, monkeypatch):
    monkeypatch.setenv("BAYESFISH_DATA", str(shared("data")))
    monkeypatch.setattr(datasets, "_HOST", "nowhere:")
    stocks = {name: datasets.load(name) for name in datasets.names()}
    assert len(stocks) == 12 and len(stocks["plaice-surveys"].indices) == 6
    assert (stocks["cod"].fbar, stocks["herring"].fbar) == ((2, 4), (2, 6))
