"""Print pins of the lowest versions that pyproject.toml allows, with any extras that are named."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))
from run import requirements

print(*(item.replace(">=", "==") for item in requirements(*sys.argv[1:])), sep="\n")
