"""``python -m bench.barycenters``"""

from .paper.barycenters import main

if __name__ == "__main__":
    raise SystemExit(main())
