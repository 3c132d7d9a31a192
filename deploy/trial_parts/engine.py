"""A podman whose store is in one folder, and the two images that it needs."""

import json
import os
import re
import shutil
import subprocess
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

PROJECT = Path(__file__).resolve().parents[2]
SECONDS_TO_WAIT = 60


def attempt(*command: str | Path) -> subprocess.CompletedProcess[str]:
    """Runs a command that may fail. Its `stdout` has its errors too."""
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.run(
        command, stdin=subprocess.DEVNULL, text=True, timeout=120, check=False, **pipes
    )


def run(*command: str | Path) -> str:
    done = attempt(*command)
    if done.returncode != 0:
        raise SystemExit(f"FAILED: {' '.join(map(str, command))}\n{done.stdout}")
    return done.stdout


def expect(what: str, wanted: str, observe: Callable[[], object]) -> None:
    """Waits until the text of what `observe` returns holds `wanted`, and else ends the trial."""
    deadline = time.monotonic() + SECONDS_TO_WAIT
    while wanted not in (seen := str(observe())):
        if time.monotonic() > deadline:
            raise SystemExit(f"FAILED: {what}. Expected {wanted!r}, and saw:\n{seen}")
        time.sleep(0.2)
    print(f"ok: {what}", flush=True)


def check(what: str, wanted: object, seen: object) -> None:
    if seen != wanted:
        raise SystemExit(f"FAILED: {what}. Expected {wanted!r}, and saw {seen!r}")
    print(f"ok: {what}", flush=True)


def inspect(container: str) -> Any:
    return json.loads(run("podman", "container", "inspect", container))[0]


def log_of(container: str) -> str:
    return attempt("podman", "logs", container).stdout


def start(folder: Path) -> None:
    """From now on, podman and both kinds of Compose use the store in `folder`."""
    run("ip", "link", "set", "lo", "up")
    # podman keeps locks, namespaces and caches in these, whatever its settings say.
    for place in ["/run", "/dev/shm", "/var/lib/containers"]:
        Path(place).mkdir(exist_ok=True)
        run("mount", "-t", "tmpfs", "trial", place)
    (folder / "storage.conf").write_text(
        f'[storage]\ndriver = "vfs"\ngraphroot = "{folder}/store"\nrunroot = "/run/store"\n'
    )
    # Its default limits are higher than a sandbox may allow.
    (folder / "containers.conf").write_text(
        '[containers]\ndefault_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]\n'
        '[engine]\nruntime = "runc"\ncgroup_manager = "cgroupfs"\nevents_logger = "file"\n'
        '[network]\nnetwork_backend = "netavark"\nnetwork_config_dir = "/run/networks"\n'
    )
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    os.environ["CONTAINERS_STORAGE_CONF"] = str(folder / "storage.conf")
    os.environ["CONTAINERS_CONF"] = str(folder / "containers.conf")
    (folder / "config.json").write_text("{}")
    os.environ["DOCKER_CONFIG"] = str(folder)
    os.environ["DOCKER_HOST"] = "unix:///run/trial.sock"
    # It only complains that there is no systemd. Its real errors reach us through Compose.
    service = ["podman", "system", "service", "--time=0", os.environ["DOCKER_HOST"]]
    subprocess.Popen(service, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    expect("podman serves Compose", "True", Path("/run/trial.sock").exists)
    threading.Thread(target=run_health_checks, daemon=True).start()


def stop() -> None:
    """The namespaces take all else with them, but control groups belong to the whole machine."""
    attempt("podman", "pod", "rm", "--all", "--force", "--time=0")
    attempt("podman", "rm", "--all", "--force", "--time=0")
    # A group that is in use, as by the machine's own podman, cannot be removed and stays.
    for groups in list(Path("/sys/fs/cgroup").glob("**/libpod_parent")):
        attempt("find", groups, "-depth", "-type", "d", "-delete")


def run_health_checks() -> None:
    """podman leaves this to systemd, which is not here."""
    while True:
        for container in attempt("podman", "ps", "--quiet").stdout.split():
            attempt("podman", "healthcheck", "run", container)
        time.sleep(1)


def build_image(binary: Path, folder: Path, tag: str) -> None:
    """Builds the Dockerfile's last stage as it is. `binary` stands in for the stage before."""
    for made in ["out/bin", "folders/state", "folders/ca"]:
        (folder / made).mkdir(parents=True)
    shutil.copy(binary, folder / "out/bin/jarkeeper")
    _, last_stage = (PROJECT / "Dockerfile").read_text().rsplit("\nFROM ", 1)
    build(folder, f"FROM scratch AS build\nCOPY . /\nFROM {last_stage}", tag)


def build_application(folder: Path) -> None:
    """Builds a stand-in for the examples' curlimages/curl, from this machine's curl and BusyBox."""
    programs = [Path(shutil.which(name) or name) for name in ["curl", "busybox"]]
    (folder / "bin").mkdir(parents=True)
    for program in programs:
        shutil.copy(program, folder / "bin")
        for library in re.findall(r"(/\S+) \(0x", attempt("ldd", program).stdout):
            copy = folder / library.lstrip("/")
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(library, copy)
    for name in ["sh", "sleep", "ls", "touch"]:
        (folder / "bin" / name).symlink_to("busybox")
    build(
        folder,
        'FROM scratch\nCOPY . /\nUSER 100\nENTRYPOINT ["curl"]\n',
        "docker.io/curlimages/curl",
    )


def build(folder: Path, dockerfile: str, tag: str) -> None:
    (folder / "Dockerfile").write_text(dockerfile)
    # The other format has no HEALTHCHECK.
    run("podman", "build", "--format=docker", "--tag", tag, folder)


def pin_bridges() -> None:
    """A bridge takes another hardware address when a container leaves, which cuts off the others."""
    for bridge in json.loads(run("ip", "-json", "link", "show", "type", "bridge")):
        run("ip", "link", "set", bridge["ifname"], "address", bridge["address"])
