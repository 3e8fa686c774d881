"""``python -m bench.scaling``"""

from .speed.scaling import main

if __name__ == "__main__":
    raise SystemExit(main())
