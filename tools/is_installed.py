"""Exit with 0 if this checkout is installed, with its dependencies and the extras named."""

import sys
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

checkout = Path(__file__).resolve().parents[1]
project = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]
wanted = project["dependencies"] + [
    line
    for extra in filter(None, sys.argv[1].split(","))
    for line in project["optional-dependencies"][extra]
]
try:
    complete = all(
        requirement.specifier.contains(metadata.version(requirement.name), prereleases=True)
        for requirement in map(Requirement, wanted)
        if not requirement.marker or requirement.marker.evaluate()
    )
except metadata.PackageNotFoundError:
    complete = False
origins = [
    found.read_text("direct_url.json") or "" for found in metadata.distributions(name="firegoee")
]
sys.exit(not (complete and any(f'"{checkout.as_uri()}"' in origin for origin in origins)))
