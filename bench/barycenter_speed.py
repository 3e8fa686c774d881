"""``python -m bench.barycenter_speed``"""

from .speed.barycenter_speed import main

if __name__ == "__main__":
    raise SystemExit(main())
