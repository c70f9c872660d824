"""`python -m tvsweep`."""

import sys

from tvsweep._cli import main

if __name__ == "__main__":
    sys.exit(main())
