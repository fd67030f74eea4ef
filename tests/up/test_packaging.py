"""The wheel works away from the checkout."""

import os
import sys
import zipfile
from pathlib import Path

from gatepass.registry.schema import migrations
from tests.support.roles import run

ROOT = Path(__file__).parents[2]
PACKAGES = ("gatepass", "gatepass_cli", "gatepass_dataplane", "gatepass_operator")
MAIN = f"""
import sys, {", ".join(PACKAGES)}
assert all(sys.modules[name].__file__.startswith(sys.path[1]) for name in {PACKAGES})
from gatepass_cli.main import main; main()
"""


async def test_a_wheel_built_from_the_source_archive_runs_up(tmp_path, empty_database_url):
    build = sys.executable, "-m", "hatchling", "build", "--directory", tmp_path, "--target"
    assert (await run(*build, "sdist", cwd=ROOT)).returncode == 0
    (archive,) = tmp_path.glob("*.tar.gz")
    await run("tar", "xf", archive, "--strip-components=1", "--one-top-level=source", cwd=tmp_path)
    assert (await run(*build, "wheel", cwd=tmp_path / "source")).returncode == 0
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        assert sum(name.endswith(".sql") for name in wheel.namelist()) == len(migrations())
    result = await run(
        *(sys.executable, "-c", MAIN, "up", "-f", ROOT / "examples/quickstart"),
        *("--database-url", empty_database_url, "--", "echo", "ran"),
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(tmp_path / "site")},
    )
    assert (result.returncode, result.stdout) == (0, "ran\n"), result.stderr
