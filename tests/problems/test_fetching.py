"""The data sources, against a server on loopback and a folder of wheels."""

import hashlib
import io
import pickle
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from lmrun.errors import InputError
from lmrun.problems.datasets import network
from lmrun.problems.datasets.dataset import Download
from lmrun.problems.datasets.mnist import ArraysOnly
from lmrun.problems.datasets.movielens import MOVIELENS
from lmrun.problems.datasets.sources import cached, obtain

CONTENT = b"1\t1\t5\t0\n" * 100
EXPECTED = {"u.data": CONTENT}


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def download(address, content):
    return Download(address, hashlib.sha256(content).hexdigest(), len(content))


ARCHIVE = zipped({"ml-100k/u.data": CONTENT})
WHEEL = zipped(
    {
        "recbole/dataset_example/ml-100k/ml-100k.inter": b"header\n" + CONTENT,
        "toy-1.0.dist-info/METADATA": "Metadata-Version: 2.1\nName: toy\nVersion: 1.0\n",
        "toy-1.0.dist-info/WHEEL": "Wheel-Version: 1.0\nTag: py3-none-any\n",
    }
)


@pytest.fixture
def server():
    over, requests = threading.Event(), []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(404 if "missing" in self.path else 200)
            self.send_header("Content-Length", str(len(ARCHIVE)))
            self.end_headers()
            if "hanging" in self.path:
                over.wait(60)
            elif "truncated" in self.path:
                self.wfile.write(ARCHIVE[:100])
            else:
                self.wfile.write(ARCHIVE[::-1] if "wrong" in self.path else ARCHIVE)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        httpd.requests = requests
        yield httpd
        over.set()
        httpd.shutdown()


@pytest.fixture
def toy(server, tmp_path, monkeypatch):
    (tmp_path / "toy-1.0-py3-none-any.whl").write_bytes(WHEEL)
    monkeypatch.delenv("LMRUN_OFFLINE")
    monkeypatch.setenv("LMRUN_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(network, "SILENCE_SECONDS", 2.0)
    return lambda behaviour: replace(
        MOVIELENS,
        hashes={"u.data": hashlib.sha256(CONTENT).hexdigest()},
        official=(download(f"http://127.0.0.1:{server.server_port}/{behaviour}.zip", ARCHIVE),),
        wheel=download("toy==1.0", WHEEL),
    )


def test_first_fetches_at_once_then_the_cache_then_a_damaged_cache(toy, server, capsys):
    dataset = toy("good")
    with ThreadPoolExecutor(2) as pool:
        assert (
            list(pool.map(obtain, [dataset] * 2)) == [(EXPECTED, dataset.official[0].address)] * 2
        )
    assert "GroupLens" in capsys.readouterr().err
    assert [path.name for path in cached(dataset).iterdir()] == ["u.data"]

    server.requests.clear()
    assert obtain(dataset) == (EXPECTED, str(cached(dataset)))
    assert not server.requests
    assert not capsys.readouterr().err

    (cached(dataset) / "u.data").write_bytes(CONTENT[:-1])
    assert obtain(dataset, ("cache", "index"))[0] == EXPECTED
    assert "damaged" in capsys.readouterr().err
    assert (cached(dataset) / "u.data").read_bytes() == CONTENT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("behaviour", "reason"),
    [
        ("truncated", "Incomplete"),
        ("wrong", "checksum"),
        ("hanging", "no data came"),
        ("missing", "404"),
    ],
)
def test_a_bad_server_gives_way_to_the_package_index(toy, capsys, behaviour, reason):
    assert obtain(toy(behaviour)) == (EXPECTED, "toy==1.0")
    assert reason in capsys.readouterr().err


def test_a_wheel_with_another_hash_is_not_opened(toy):
    dataset = replace(toy("good"), wheel=download("toy==1.0", b"other"), unpack_wheel=None)
    with pytest.raises(InputError, match="wrong checksum"):
        obtain(dataset, ("index",))
    assert not cached(dataset).exists()


def test_offline_and_the_data_folder(toy, server, tmp_path, monkeypatch):
    monkeypatch.setenv("LMRUN_OFFLINE", "1")
    with pytest.raises(InputError, match=r"(?s)LMRUN_OFFLINE.*Put u\.data into"):
        obtain(toy("good"))
    (tmp_path / "ml-100k").mkdir()
    (tmp_path / "ml-100k/u.data").write_bytes(CONTENT)
    monkeypatch.setenv("LMRUN_DATA_DIR", str(tmp_path))
    assert obtain(toy("good"))[0] == EXPECTED
    assert not server.requests


def test_the_unpickler_takes_arrays_only():
    arrays = pickle.dumps(np.arange(3), protocol=3).replace(b"numpy._core", b"numpy.core")
    assert list(ArraysOnly(io.BytesIO(arrays)).load()) == [0, 1, 2]
    with pytest.raises(pickle.UnpicklingError, match="not allowed"):
        ArraysOnly(io.BytesIO(pickle.dumps(print))).load()
