"""The command that makes the benchmarks' data, on small files from a local server."""

import functools
import http.server
import threading

import numpy as np
import pytest

from bench import data, workloads


@pytest.fixture
def served(tmp_path, monkeypatch, rng):
    """A folder of drawings, and the arguments that fetch them."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(data, "DRAWINGS", {"apple": 3, "cat": 2})
    (folder := tmp_path / "served").mkdir()
    for name in data.DRAWINGS:
        np.save(folder / f"{name}.npy", rng.integers(256, size=(5, 784), dtype=np.uint8))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        address = f"http://127.0.0.1:{server.server_port}"
        yield folder, [str(tmp_path / "data"), "--quickdraw", address, "--only", "quickdraw"]
        server.shutdown()


@pytest.mark.parametrize("fault", [b"", b"<html>Sign in</html>", "cut", "short", "absent"])
def test_a_failed_download_is_named_and_then_resumed(served, tmp_path, capsys, fault):
    folder, arguments = served
    apples, cats = (np.load(folder / f"{name}.npy") for name in data.DRAWINGS)
    cat = folder / "cat.npy"
    if fault == "absent":
        cat.unlink()
    elif fault == "short":
        np.save(cat, cats[:1])
    else:
        cat.write_bytes(cat.read_bytes()[:-9] if fault == "cut" else fault)
    assert data.main(arguments) == 1 and "cat.npy" in capsys.readouterr().out
    assert not list(tmp_path.glob("data/*.npz"))

    np.save(cat, cats)
    (folder / "apple.npy").unlink()
    assert data.main(arguments) == 0 and "100%" in capsys.readouterr().err
    with np.load(tmp_path / "data/quickdraw.npz") as made:
        assert (made["images"].reshape(5, 784) == np.vstack([apples[:3], cats[:2]])).all()
        assert made["labels"].tolist() == [0, 0, 0, 1, 1]
    assert data.main(arguments) == 0 and "Kept" in capsys.readouterr().out


def test_mnist_is_the_last_rows_of_what_scikit_learn_fetches(tmp_path, monkeypatch):
    numbers = np.arange(10_003)
    fetched = np.broadcast_to(numbers[:, None] % 256.0, (10_003, 784)), (numbers % 10).astype(str)
    monkeypatch.setattr("sklearn.datasets.fetch_openml", lambda *_, **__: fetched)
    assert data.main([str(tmp_path), "--only", "mnist_test"]) == 0
    with np.load(tmp_path / "mnist_test.npz") as made:
        assert made["images"].shape == (10_000, 28, 28)
        assert made["images"][0, 5, 5] == made["labels"][0] == 3


def test_dotmark_is_read_from_its_archive_and_a_bad_file_named(tmp_path, monkeypatch, capsys, rng):
    monkeypatch.setattr(data, "DOTMARK", ("Shapes",))
    (folder := tmp_path / "DOTmark_1.0/Data/Shapes").mkdir(parents=True)
    for side in 128, 64, 32:
        for number, image in enumerate(images := rng.integers(9, size=(10, side, side)), 1001):
            np.savetxt(last := folder / f"data{side}_{number}.csv", image, "%d", ",")
    arguments = [str(tmp_path), "--only", "dotmark", "--dotmark", str(tmp_path)]
    assert data.main(arguments[:3]) == 0 and "Skipped" in capsys.readouterr().out
    text = last.read_text()
    for wrong in text.replace(",", ";"), text[64:], "-1" + text[1:]:
        last.write_text(wrong)
        assert data.main(arguments) == 1 and last.name in capsys.readouterr().out
    last.write_text(text, "utf-8-sig", newline="\r\n")
    assert data.main(arguments) == 0 and workloads.can_build("grid", tmp_path)
    with np.load(tmp_path / "dotmark.npz") as made:
        assert (made["images32"][0] == images).all()
