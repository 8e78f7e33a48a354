import hashlib
import io
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from scipy.io import savemat

from jaxdantzig import load_usps
from jaxdantzig.mixtures import datasets

PIXELS = np.random.default_rng(0).integers(0, 256, (256, 3, 10), np.uint8)


def mat_file(**variables):
    file = io.BytesIO()
    savemat(file, variables)
    return file.getvalue()


GOOD = mat_file(data=PIXELS)


@pytest.fixture
def small_usps(monkeypatch):
    monkeypatch.setattr(datasets, "_SHA256", hashlib.sha256(GOOD).hexdigest())


@pytest.fixture
def server(monkeypatch):
    """A loopback server's address, and the list of the requests that it gets."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            content = {"/good": GOOD, "/short": GOOD[:500]}.get(self.path)
            self.send_response(200 if content else 404)
            self.end_headers()
            self.wfile.write(content or b"")

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{http.server_port}", requests
        http.shutdown()


def test_the_file_is_downloaded_once_and_only_on_request(small_usps, server, tmp_path, monkeypatch):
    address, requests = server
    monkeypatch.setenv("JAXDANTZIG_DATA", str(tmp_path / "new folder"))
    with pytest.raises(FileNotFoundError, match="download=True"):
        load_usps(url=f"{address}/good")
    assert requests == []
    for _ in range(2):
        images, digits = load_usps(download=True, url=f"{address}/good")
    assert requests == ["/good"]
    np.testing.assert_array_equal(digits, np.repeat(np.arange(10), 3))
    for digit in range(10):
        upright = PIXELS[:, 1, digit - 1].reshape(16, 16, order="F")
        np.testing.assert_array_equal(images[digits == digit][1], upright / 255)


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [("short", ValueError, "did not give the expected"), ("gone", OSError, "Could not download")],
)
def test_a_failed_download_leaves_nothing(small_usps, server, tmp_path, name, error, message):
    with pytest.raises(error, match=message):
        load_usps(tmp_path, download=True, url=f"{server[0]}/{name}")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GOOD[:500], "cut short"),
        (b"<html>", "not a MATLAB file"),
        (mat_file(usps_all=np.zeros((9, 257))), "another data set"),
        (mat_file(data=PIXELS[:, :, [0, 1, 2, 3, 4, 4, 4, 7, 8, 9]]), "repeat"),
        (mat_file(data=PIXELS // 2), "images or its header differ"),
    ],
    ids=range(5),
)
def test_a_wrong_file_is_diagnosed_and_kept(small_usps, server, tmp_path, content, message):
    file = tmp_path / "digits.mat"
    file.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        load_usps(file, download=True, url=f"{server[0]}/good")
    assert file.read_bytes() == content


def test_only_a_download_needs_pooch(small_usps, server, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pooch", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[data\]"'):
        load_usps(tmp_path, download=True, url=f"{server[0]}/good")
    (tmp_path / "usps_all.mat").write_bytes(GOOD)
    assert load_usps(tmp_path)[0].shape == (30, 16, 16)


def test_the_real_digits_are_upright_and_rightly_labelled(data_dir):
    images, digits = load_usps(data_dir)
    assert images.shape == (11000, 16, 16)
    zero, seven = (images[digits == digit].mean(axis=0) for digit in (0, 7))
    assert zero[6:10, 6:10].mean() < 0.5 * zero.mean()
    assert seven[:4].mean() > 1.5 * seven[-4:].mean()
