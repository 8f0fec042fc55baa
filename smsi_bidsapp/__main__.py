"""`python -m smsi_bidsapp` is `smsi-bidsapp`, for jobs whose PATH lacks it."""

import sys

from smsi_bidsapp.cli.bidsapp import main

if __name__ == "__main__":
    sys.exit(main())
