"""``python -m bench.routes``"""

from .speed.routes import main

if __name__ == "__main__":
    raise SystemExit(main())
