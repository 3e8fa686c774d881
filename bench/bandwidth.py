"""``python -m bench.bandwidth``"""

from .speed.bandwidth import main

if __name__ == "__main__":
    raise SystemExit(main())
