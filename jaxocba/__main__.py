"""`python -m jaxocba`."""

import sys

from jaxocba.cli import main

if __name__ == "__main__":
    sys.exit(main())
