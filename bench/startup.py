"""``python -m bench.startup``"""

from .speed.startup import main

if __name__ == "__main__":
    raise SystemExit(main())
