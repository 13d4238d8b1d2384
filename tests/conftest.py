import gc
import json
import os
import signal
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

from fusionnet.runtime.garbage import collect_rarely

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("FUSIONNET_DATA", ROOT.parent / "shared" / "data")).resolve()

# A shell's background job ignores SIGINT, and would pass that on to the tests' children.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The first call of a kernel compiles it, so no deadline can hold.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

collect_rarely()


def pytest_collection_finish():
    """Spare each later search for cycles the modules and tests, which all stay to the end."""
    gc.freeze()


@pytest.fixture(scope="session")
def recording():
    """Return the folder of a real recording by name, or skip if it is not there."""

    def find(name):
        if not (DATA / name).is_dir():
            pytest.skip(f"the recording {name} is absent; set FUSIONNET_DATA to its parent folder")
        return DATA / name

    return find


class Result(NamedTuple):
    status: int
    output: str
    error: str

    @property
    def json(self):
        assert self.status == 0, self.error
        return json.loads(self.output, parse_constant=pytest.fail)


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Run `fusionnet ARGUMENTS...` in this process, in an empty folder."""
    from fusionnet.cli.app import main

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Result(stop.value.code, *capfd.readouterr())

    return call
