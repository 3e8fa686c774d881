"""What the scripts share: their options, tables, figures, and the exact transport cost."""

import argparse
import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np


def parser(description: str | None, data: bool = False) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path("results"), help="for tables and plots")
    if data:
        options.add_argument("--data", type=Path, help="the folder of .npz files: see docs/data.md")
    return options


def has(data: Path | None, name: str) -> bool:
    return data is not None and (data / f"{name}.npz").exists()


def load(data: Path | None, name: str) -> Any:
    if not has(data, name):
        raise SystemExit(f"--data must name a folder that holds {name}.npz: see docs/data.md.")
    return np.load(data / f"{name}.npz")


def cores() -> int:
    return os.cpu_count() or 1


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {cores()} logical cores"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, and save it."""
    text = table(header, rows)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    print(text)


def figure(*shape: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    canvas = Figure(figsize=size, layout="constrained")
    return canvas, canvas.subplots(*shape, **options)


def save(canvas: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=100)
    print(f"Wrote {path}")


def bars(path: Path, values: dict[str, float], label: str, style: str) -> None:
    values = {name: value for name, value in values.items() if np.isfinite(value)}
    if not values:
        return
    canvas, axis = figure(size=(7, 0.8 + 0.3 * len(values)))
    axis.bar_label(axis.barh(list(values), list(values.values()), log=True), fmt=style, padding=3)
    axis.set(xlabel=label, xlim=(min(1, min(values.values()) / 2), 2 * max(values.values())))
    axis.invert_yaxis()
    save(canvas, path)


def exact_cost(a: np.ndarray, b: np.ndarray, cost: np.ndarray) -> float:
    """The Wasserstein cost between two histograms, each scaled to mass 1, by POT's simplex."""
    import ot

    a, b = np.ravel(a) / np.sum(a), np.ravel(b) / np.sum(b)
    rows, columns = a > 1e-14, b > 1e-14
    return float(ot.emd2(a[rows], b[columns], cost[np.ix_(rows, columns)], numItermax=10**8))
