"""Print pip constraints that hold each requirement in pyproject.toml to its declared lowest version."""

import sys
from pathlib import Path

from packaging.requirements import Requirement

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
optional = [text for extra in project["optional-dependencies"].values() for text in extra]
for text in project["dependencies"] + optional:
    requirement = Requirement(text)
    lowest = [each.version for each in requirement.specifier if each.operator == ">="]
    if lowest:
        print(f"{requirement.name}=={lowest[0]}")
    elif text in project["dependencies"]:
        sys.exit(f"{text} declares no lowest version.")
