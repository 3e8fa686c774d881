"""Show how far a long call has got."""

import contextlib
from collections.abc import Iterator
from typing import Any

from .checks import flag


@contextlib.contextmanager
def progress_bar(shown: bool, total: int | None, unit: str) -> Iterator[Any]:
    if not flag("progress", shown):
        yield None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, desc="otsharp", miniters=0) as bar:
        yield bar
