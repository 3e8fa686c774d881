"""``python -m bench.speed``"""

from .compare import main

if __name__ == "__main__":
    raise SystemExit(main())
