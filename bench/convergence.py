"""``python -m bench.convergence``"""

from .paper.convergence import main

if __name__ == "__main__":
    raise SystemExit(main())
