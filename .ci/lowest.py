"""Print pins of the lowest versions that pyproject.toml allows, with any extras that are named."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [item for extra in sys.argv[1:] for item in project["optional-dependencies"][extra]]
for requirement in dict.fromkeys(project["dependencies"] + extras):
    print(requirement.replace(">=", "=="))
