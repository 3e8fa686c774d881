"""``python -m bench.stress``"""

from .judge import main

if __name__ == "__main__":
    raise SystemExit(main())
