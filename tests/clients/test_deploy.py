"""The image and the deploy files, as far as that goes with no Docker engine, and a failing disk.

STATIC_JARKEEPER names a binary from the Dockerfile's build command; see .ci/release.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from urllib.parse import quote

import pytest
import yaml
from support import BINARY, HERE, run, running, serving

PROJECT = HERE / "../.."
DOCKERFILE = (PROJECT / "Dockerfile").read_text()
COMPOSE = yaml.safe_load((PROJECT / "deploy/compose.yaml").read_text())["services"]
POD = yaml.safe_load((PROJECT / "deploy/kubernetes.yaml").read_text())["spec"]["template"]["spec"]
SIDECAR = POD["initContainers"][0]
ENVIRONMENTS = {
    "compose": COMPOSE["jarkeeper"]["environment"],
    "kubernetes": {item["name"]: item["value"] for item in SIDECAR["env"] if "value" in item},
}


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


@pytest.mark.parametrize("deployment", ENVIRONMENTS)
def test_the_binary_in_an_empty_read_only_root(deployment, mount, origin, tmp_path):
    if "STATIC_JARKEEPER" not in os.environ:
        pytest.skip("it needs the Dockerfile's static binary, which .ci/release builds")
    user = re.search(r"^USER (.*)", DOCKERFILE, re.MULTILINE)[1]
    variables = dict(re.findall(r"(JARKEEPER_\w+)=(\S+)", DOCKERFILE)) | ENVIRONMENTS[deployment]
    shutil.copy(os.environ["STATIC_JARKEEPER"], tmp_path / "jarkeeper")
    tmp_path.chmod(0o755)
    for volume in ["state", "ca"]:
        (tmp_path / volume).mkdir()
    mount("--bind", "-o", "ro", tmp_path, tmp_path)
    for volume in ["state", "ca"]:
        mount("-t", "tmpfs", "-o", f"uid={user.split(':')[0]},mode=755", volume, tmp_path / volume)
    settings = [f"{name}={value}" for name, value in variables.items()]
    container = (
        *mount.inside,
        "env",
        "-i",
        *settings,
        shutil.which("chroot"),
        "--userspec",
        user,
        tmp_path,
    )
    probes = [SIDECAR[f"{kind}Probe"]["exec"]["command"] for kind in ["startup", "liveness"]]
    probes.append(json.loads(re.search(r"^HEALTHCHECK .* CMD (.*)", DOCKERFILE, re.MULTILINE)[1]))

    with pytest.raises(AssertionError, match="is not ready"):
        run(*container, *probes[0])
    with serving(*container, "/jarkeeper") as server:
        server.address()
        for probe in probes:
            run(*container, *probe)
        origin("sid=1")
        assert "sid" in run(*container, "/jarkeeper", "list")
        assert run(*mount.inside, "ls", "-A", tmp_path / "ca") == "bundle.pem\nca.pem\n"
        assert run(*mount.inside, "cat", tmp_path / "ca/bundle.pem").count("BEGIN") > 100
        assert run(*mount.inside, "cat", tmp_path / "ca/ca.pem") == run(
            *container, "/jarkeeper", "ca"
        )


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
