"""``python -m bench.features``"""

from .speed.features import main

if __name__ == "__main__":
    raise SystemExit(main())
