"""Finding the outside programs that tests use."""

import os
import shutil
import sys
from pathlib import Path

import pytest

GATEPASS = str(Path(sys.executable).with_name("gatepass"))


def missing(what):
    """Skip for want of `what`. CI installs everything, so there it is a failure."""
    if os.environ.get("CI"):
        pytest.fail(f"{what} is missing")
    pytest.skip(f"{what} is missing")


def require(program):
    """The path of `program`, from this environment or from PATH."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return shutil.which(program, path=search) or missing(program)
