from pathlib import Path

import cloud
import pytest


@pytest.fixture(scope="session")
def jarkeeper_settings():
    with cloud.running() as url:
        yield Path(__file__).with_name("rig.toml").read_text().replace("MOCK", url)
