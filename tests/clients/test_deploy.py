"""What the deploy files must agree on, and a failing disk. deploy/trial runs the files themselves."""

import json
import os
import re
import subprocess
import sys
from urllib.parse import quote

import pytest
import yaml
from support import BINARY, HERE, run, running, serving

PROJECT = HERE / "../.."
COMPOSE = yaml.safe_load((PROJECT / "deploy/compose.yaml").read_text())["services"]
POD = yaml.safe_load((PROJECT / "deploy/kubernetes.yaml").read_text())["spec"]["template"]["spec"]


@pytest.fixture
def mount():
    """Mounts file systems in a namespace of this test's own. `mount.inside` enters it."""
    holder = ["unshare", "--mount", "--net", "sh", "-c", "ip link set lo up && echo ready && cat"]
    with subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        if not process.stdout.readline():
            pytest.skip("this user may not make namespaces")

        def mount(*arguments):
            run(*mount.inside, "mount", *arguments)

        mount.inside = "nsenter", "--mount", "--net", "--target", str(process.pid)
        yield mount


@pytest.fixture
def origin(mount):
    """The tests' origin, on port 80 of that namespace."""
    script = "from conftest import *; s = ThreadingHTTPServer(('127.0.0.1', 80), Origin); print(flush=True); s.serve_forever()"
    command = *mount.inside, f"--wd={HERE}", sys.executable, "-c", script
    with running(
        *command, stdout=subprocess.PIPE, env=os.environ | {"JARKEEPER": BINARY}
    ) as process:
        process.stdout.readline()

        def visit(line):
            url = f"http://localhost/?set={quote(line)}"
            return run(*mount.inside, "curl", "-qsS", "-x", "127.0.0.1:3128", url)

        yield visit


def test_the_image_has_one_tag_everywhere():
    version = run(BINARY, "--version").split()[1]
    for file in ["Dockerfile", "deploy/kubernetes.yaml", "docs/guides/deploy.md"]:
        tags = re.findall(r"jarkeeper:(\d+\.[\d.]+)", (PROJECT / file).read_text())
        assert set(tags) == {version}, file


def test_the_application_never_gets_the_state_volume():
    assert COMPOSE["app"]["volumes"] == ["ca:/ca:ro"]
    assert [volume["name"] for volume in POD["containers"][0]["volumeMounts"]] == ["ca"]


def test_a_full_disk_and_a_read_only_one_lose_nothing(mount, origin, tmp_path):
    mount("-t", "tmpfs", "-o", "size=1m", "small", tmp_path)
    command = *mount.inside, BINARY, "--state-dir", tmp_path
    with serving(*command, "--listen", "127.0.0.1:3128") as server:
        server.address()
        assert origin("before=1") == ""
        run(*mount.inside, "sh", "-c", f"cat /dev/zero > {tmp_path}/filler; true")
        answers = {f"c{number}": origin(f"c{number}={'x' * 3000}") for number in range(10)}
        assert re.match("503 .* could not be stored.* disk is full", answers["c9"])
        run(*mount.inside, "rm", tmp_path / "filler")
        assert origin("after=1") == ""
    acknowledged = ["before", *(name for name, answer in answers.items() if not answer), "after"]

    mount("-o", "remount,ro", tmp_path)
    with pytest.raises(AssertionError, match="Read-only file system"):
        run(*command, "--admin", "off")
    mount("-o", "remount,rw", tmp_path)
    assert [
        cookie["name"] for cookie in json.loads(run(*command, "list", "--json"))
    ] == acknowledged
