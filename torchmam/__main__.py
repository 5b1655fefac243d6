"""`python -m torchmam`."""

import sys

from torchmam._app.main import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
