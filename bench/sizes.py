"""``python -m bench.sizes``"""

from .speed.sizes import main

if __name__ == "__main__":
    raise SystemExit(main())
