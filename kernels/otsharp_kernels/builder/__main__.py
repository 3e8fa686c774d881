import sys
from pathlib import Path

from .extension import BuildError, build

if __name__ == "__main__":
    try:
        print(build(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1]))
    except BuildError as error:
        sys.exit(str(error))
