"""``python -m bench.cluster``"""

from .speed.cluster import main

if __name__ == "__main__":
    raise SystemExit(main())
