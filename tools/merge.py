"""Another name for `mpipol merge`, which users' job scripts may call."""

import sys

from mpipol.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["merge", *sys.argv[1:]]))
