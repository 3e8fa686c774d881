"""``python -m bench.reconstruction``"""

from .paper.reconstruction import main

if __name__ == "__main__":
    raise SystemExit(main())
