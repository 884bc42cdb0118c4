"""`python -m jdiff` is the `jdiff` command."""

import sys

from jdiff.cli.main import main

sys.exit(main())
