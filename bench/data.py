"""Make the folder that the benchmarks take as ``--data``, from the public downloads."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pooch
from tqdm import tqdm

QUICKDRAW = "https://storage.googleapis.com/quickdraw_dataset/full/numpy_bitmap"
DRAWINGS = dict.fromkeys(("apple", "bicycle", "cat", "diamond", "eye", "fish", "flower"), 3000)
DRAWINGS |= dict.fromkeys(("guitar", "snowflake", "snowman"), 2000)
DOTMARK = ("CauchyDensity", "GRFmoderate", "GRFrough", "GRFsmooth", "LogGRF", "LogitGRF")
DOTMARK += ("MicroscopyImages", "Shapes", "WhiteNoise")
Arrays = dict[str, np.ndarray]


def _drawings(address: str, name: str, cache: Path) -> np.ndarray:
    """The first of a class. They are kept, so that a second try does not fetch them again."""
    kept, count = cache / f"{name}.npy", DRAWINGS[name]
    if not kept.exists():
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            url, path = f"{address.rstrip('/')}/{name}.npy", Path(folder, "whole.npy")
            pooch.HTTPDownloader(progressbar=True, timeout=60)(url, str(path), None)
            try:
                rows = np.load(path)
            except (ValueError, EOFError) as error:
                raise ValueError(f"{url} is not a whole NumPy array file.") from error
            if rows.dtype != np.uint8 or rows.shape[1:] != (784,) or len(rows) < count:
                raise ValueError(f"{url} must hold {count} or more rows of 784 bytes.")
            np.save(path, rows[:count])
            path.replace(kept)
    return np.load(kept)


def quickdraw(options: argparse.Namespace) -> Arrays:
    cache = options.folder / "downloads"
    cache.mkdir(exist_ok=True)
    rows = [_drawings(options.quickdraw, name, cache) for name in DRAWINGS]
    return {
        "images": np.vstack(rows).reshape(-1, 28, 28),
        "labels": np.repeat(np.arange(len(rows)), list(DRAWINGS.values())),
        "class_names": np.array(list(DRAWINGS)),
    }


def mnist_test(options: argparse.Namespace) -> Arrays:
    from sklearn.datasets import fetch_openml

    print("Fetching MNIST from OpenML.", flush=True)
    cache = options.folder / "downloads"
    images, labels = fetch_openml(
        "mnist_784", version=1, data_home=cache, return_X_y=True, as_frame=False, parser="liac-arff"
    )
    return {
        "images": images[-10_000:].astype(np.uint8).reshape(-1, 28, 28),
        "labels": labels[-10_000:].astype(int),
    }


def _image(path: Path, side: int) -> np.ndarray:
    try:
        image = np.loadtxt(path, np.int32, delimiter=",", encoding="utf-8-sig", ndmin=2)
    except ValueError as error:
        raise ValueError(f"{path} must hold integers, parted by commas: {error}") from error
    if image.shape != (side, side) or image.min() < 0:
        raise ValueError(f"{path} must hold {side} rows of {side} integers, none negative.")
    return image


def dotmark(options: argparse.Namespace) -> Arrays:
    places = (options.dotmark / inner for inner in ("", "Data", "DOTmark_1.0/Data"))
    root = next((place for place in places if (place / DOTMARK[0]).is_dir()), None)
    if root is None:
        raise ValueError(f"--dotmark {options.dotmark} has no folder Data/{DOTMARK[0]}.")
    arrays = {"class_names": np.array(DOTMARK)}
    for side in tqdm((32, 64, 128), "DOTmark"):
        files = [f"data{side}_{number}.csv" for number in range(1001, 1011)]
        images = [[_image(root / name / file, side) for file in files] for name in DOTMARK]
        arrays[f"images{side}"] = np.array(images)
    return arrays


def _make(source: Callable[[argparse.Namespace], Arrays], options: argparse.Namespace) -> None:
    path = options.folder / f"{source.__name__}.npz"
    if path.exists():
        print(f"Kept {path}: delete it to make it again.")
    elif source is dotmark and options.dotmark is None:
        print("Skipped DOTmark: unpack its authors' archive, and name it with --dotmark.")
    else:
        options.folder.mkdir(parents=True, exist_ok=True)
        np.savez_compressed(partial := path.with_suffix(".partial.npz"), **source(options))
        print(f"Wrote {partial.replace(path)}")


def main(arguments: list[str] | None = None) -> int:
    sources = {source.__name__: source for source in (quickdraw, mnist_test, dotmark)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--dotmark", type=Path, help="the folder DOTmark_1.0, unpacked")
    parser.add_argument("--quickdraw", default=QUICKDRAW, help="the address of a mirror")
    parser.add_argument("--only", nargs="+", choices=list(sources), default=list(sources))
    options, failed = parser.parse_args(arguments), False
    for name in options.only:
        try:
            _make(sources[name], options)
        except (OSError, ValueError) as error:
            print(f"Could not make {name}.npz: {error}")
            failed = True
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
