"""``python -m bench.gpu_model``"""

from .speed.gpu_model import main

if __name__ == "__main__":
    raise SystemExit(main())
