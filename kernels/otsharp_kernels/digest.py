"""A fingerprint of all that the CPU kernels' machine code follows from."""

import hashlib
from pathlib import Path

_PATTERNS = "source/*.py", "simplex/*.py", "builder/objects.py", "flow.py", "layout.py", "tuning.py"


def source_digest() -> str | None:
    """None where the package was frozen without its sources, which then cannot have changed."""
    package = Path(__file__).parent
    paths = sorted(path for pattern in _PATTERNS for path in package.glob(pattern))
    if not paths:
        return None
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]
