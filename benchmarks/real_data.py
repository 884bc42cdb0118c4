"""Where the real series are."""

import os
import sys
from pathlib import Path


def data_folder() -> Path:
    if "JDIFF_DATA" not in os.environ:
        sys.exit("Set JDIFF_DATA to the folder of the real series.")
    return Path(os.environ["JDIFF_DATA"])
