"""``python -m bench.gpu``"""

from .speed.gpu import main

if __name__ == "__main__":
    raise SystemExit(main())
