"""``python -m bench.wasserstein``"""

from .speed.wasserstein import main

if __name__ == "__main__":
    raise SystemExit(main())
