"""What deploy/trial checks. It stops at the first failure."""

import base64
import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import engine
import yaml
from engine import PROJECT, attempt, check, expect, inspect, log_of, run
from mock_site import ADDRESS, NAMES, PASSWORD, Site

IMAGE_USER = 65532
DEPLOYMENT = yaml.safe_load((PROJECT / "deploy/kubernetes.yaml").read_text())
POD = DEPLOYMENT["spec"]["template"]["spec"]
IMAGE = POD["initContainers"][0]["image"]


class Compose:
    """One of the Compose files as it ships, with a second file that leads it to the trial's site."""

    def __init__(self, folder: Path, site: Site, file: str, service: str, project: str) -> None:
        self.folder = folder / project
        self.folder.mkdir()
        shutil.copy(PROJECT / "deploy" / file, self.folder)
        overrides = {
            "image": f"localhost/{IMAGE}",
            "extra_hosts": [f"{name}:{ADDRESS}" for name in NAMES],
            "environment": {"JARKEEPER_UPSTREAM_CA": "/site.pem"},
            "volumes": [f"{site.certificate}:/site.pem:ro"],
        }
        (self.folder / "site.yaml").write_text(json.dumps({"services": {service: overrides}}))
        self.flags = [
            "-p",
            project,
            "-f",
            f"{self.folder}/{file}",
            "-f",
            f"{self.folder}/site.yaml",
        ]
        self.sidecar = f"{project}-{service}-1"
        self.app = f"{project}-app-1"

    def run(self, *words: str) -> str:
        return run("docker-compose", *self.flags, *words)

    def up(self) -> str:
        progress = self.run("up", "--detach", "--no-build")
        engine.pin_bridges()
        return progress

    def in_app(self, script: str) -> str:
        """Runs a script in another container like the application's, and returns its last line."""
        flags = ["--rm", "--no-deps", "--no-TTY", "--entrypoint", "sh"]
        return self.run("run", *flags, "app", "-c", f"{script}; echo").strip().splitlines()[-1]

    def write_password(self, password: str, owner: int = IMAGE_USER) -> None:
        file = self.folder / "wiki-password.txt"
        file.write_text(password + "\n")
        file.chmod(0o400)
        os.chown(file, owner, owner)

    def address(self) -> str:
        [network] = inspect(self.sidecar)["NetworkSettings"]["Networks"].values()
        return str(network["IPAddress"])

    def health(self) -> str:
        return f"[{inspect(self.sidecar)['State']['Health']['Status']}]"


def try_image(folder: Path) -> None:
    once = "podman", "run", "--rm"
    expect("it asks who may connect", "Say who may", lambda: attempt(*once, IMAGE).stdout)
    (folder / "roots").mkdir()
    flags = "-e", "JARKEEPER_ALLOW=private", "-v", f"{folder}/roots:/state"
    expect("a wrong owner is named", "chown -R 65532", lambda: attempt(*once, *flags, IMAGE).stdout)

    flags = "--read-only", "--read-only-tmpfs=false", "-e", "JARKEEPER_ALLOW=private"
    reverse = "JARKEEPER_REVERSE=0.0.0.0:8080=https://example.com"
    run("podman", "run", "-d", "--name=alone", *flags, "-e", reverse, IMAGE)
    health = "podman", "exec", "alone", "jarkeeper", "health"
    expect("it runs on a read-only root", "healthy", lambda: attempt(*health).stdout)
    greeting = log_of("alone")
    check("its greeting needs no cat", False, " cat " in greeting)
    check("and has the reverse listener", True, "8080 stands for https://example.com" in greeting)
    token = run("podman", "exec", "alone", "jarkeeper", "token").strip()
    check("the token can be read, and is not in the log", False, token in greeting)
    run("podman", "rm", "--force", "alone")


def try_proxy(compose: Compose, site: Site) -> None:
    # The application is first to mount the CA's volume, which must not make that its own.
    check("the CA's volume starts empty", "/ca/*", compose.in_app("echo /ca/*"))
    before_app, _ = compose.up().split(f"{compose.app} Starting", 1)
    check("the application waits for health", True, f"{compose.sidecar} Healthy" in before_app)
    expect("the application trusts the CA", "count 1", lambda: log_of(compose.app))
    check("it gets certificates alone", "/ca/bundle.pem /ca/ca.pem", compose.in_app("echo /ca/*"))
    check("the root is read-only", True, inspect(compose.sidecar)["HostConfig"]["ReadonlyRootfs"])
    visit = "curl -sS https://example.com/"
    check("the cookie is kept", "count 2", compose.in_app(visit))

    os.kill(inspect(compose.sidecar)["State"]["Pid"], signal.SIGKILL)
    expect(
        "kill -9 is followed by a restart", "1", lambda: inspect(compose.sidecar)["RestartCount"]
    )
    expect("the cookie outlives it", "count 3", lambda: compose.in_app(visit))

    with ThreadPoolExecutor() as pool:
        held = pool.submit(compose.in_app, "curl -sS https://example.com/held")
        expect("a request is with the site", "True", site.holds_request.is_set)
        ready = "curl", "-sSf", f"http://{compose.address()}:3128/readyz"
        run(*ready)
        stopped = pool.submit(compose.run, "stop", "jarkeeper")
        expect("a stop turns new clients away", "curl: (", lambda: attempt(*ready).stdout)
        site.may_answer.set()
        check("it lets the request finish", "released", held.result())
        stopped.result()
    check("and ends well", 0, inspect(compose.sidecar)["State"]["ExitCode"])

    compose.run("down")
    compose.up()
    expect("the jar outlives the containers", "count 4", lambda: log_of(compose.app))
    compose.run("down", "--volumes")


def try_login(compose: Compose, site: Site) -> None:
    compose.write_password(PASSWORD, owner=0)
    refusal = attempt("docker-compose", *compose.flags, "run", "--rm", "--no-TTY", "wiki", "check")
    check("a secret's wrong owner is named", True, "chown 65532" in refusal.stdout)
    compose.write_password(PASSWORD)
    compose.up()
    expect("the secret's file logs in", "welcome back", lambda: log_of(compose.app))
    visit = "curl -sS http://wiki:8080/start"
    site.sessions.clear()
    check("an ended session is renewed", "welcome back", compose.in_app(visit))
    check("that took two logins", [PASSWORD] * 2, site.passwords)
    status = "curl -s -o /dev/null -w '%{http_code}'"
    check("the metrics' port has no API", "404", compose.in_app(f"{status} wiki:9128/api/v1/jars"))

    compose.write_password("a wrong one")
    site.sessions.clear()
    check("a wrong password gives an error", "502", compose.in_app(f"{status} wiki:8080/start"))
    expect("and turns the container unhealthy", "[unhealthy]", compose.health)
    try_alert(compose)
    compose.run("down")
    compose.write_password(PASSWORD)
    compose.up()
    expect("the right one mends it", "welcome back", lambda: log_of(compose.app))
    compose.run("down", "--volumes")


def try_alert(compose: Compose) -> None:
    """Prometheus runs beside the containers, so it needs an address in place of the service's name."""
    settings = (PROJECT / "deploy/prometheus.yaml").read_text()
    (compose.folder / "prometheus.yaml").write_text(settings.replace("wiki", compose.address()))
    shutil.copy(PROJECT / "deploy/prometheus-alerts.yaml", compose.folder)
    command = ["prometheus", "--config.file=prometheus.yaml", "--web.listen-address=127.0.0.1:9090"]
    prometheus = subprocess.Popen([*command, "--log.level=error"], cwd=compose.folder)
    alerts = "curl", "-s", "http://127.0.0.1:9090/api/v1/alerts"
    expect("Prometheus notices", "JarkeeperLoginFailing", lambda: attempt(*alerts).stdout)
    prometheus.terminate()


def try_podman_compose(compose: Compose, site: Site) -> None:
    compose.write_password(PASSWORD)
    site.passwords.clear()
    run("podman-compose", *compose.flags, "up", "--detach", "--no-build")
    engine.pin_bridges()
    # It does not wait for health checks, so the application may need another start.
    again = "podman", "start", "--attach", compose.app.replace("-", "_")
    expect("podman-compose logs in too", "welcome back", lambda: attempt(*again).stdout)
    check("with the password as it is", [PASSWORD], site.passwords)
    run("podman-compose", *compose.flags, "down")


def try_kubernetes(folder: Path, site: Site) -> None:
    """podman 4 has no native sidecar, and needs a shell for a probe. So we do both by hand."""
    sidecar, app = POD.pop("initContainers")[0], POD["containers"][0]
    POD["containers"].insert(0, sidecar)
    del sidecar["restartPolicy"]
    probes = [sidecar.pop(f"{kind}Probe")["exec"]["command"] for kind in ["startup", "liveness"]]
    app["env"] = [item for item in app["env"] if item["name"] != "POD_IP"]

    POD["hostAliases"] = [{"ip": ADDRESS, "hostnames": NAMES}]
    POD["volumes"].append({"name": "site", "hostPath": {"path": str(site.certificate)}})
    sidecar["volumeMounts"].append({"name": "site", "mountPath": "/site.pem"})
    sidecar["env"].append({"name": "JARKEEPER_UPSTREAM_CA", "value": "/site.pem"})
    # podman 4.3 wants Base64 here, but may mount it undecoded. So the site takes both spellings.
    data = {"password": base64.b64encode(PASSWORD.encode()).decode()}
    site.good_passwords.add(data["password"])
    secret = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "wiki"}, "data": data}
    (folder / "pod.yaml").write_text(yaml.safe_dump_all([secret, DEPLOYMENT]))
    run("podman", "kube", "play", "--start=false", folder / "pod.yaml")

    names = run("podman", "ps", "--all", "--format={{.Names}}").split()
    [sidecar_name] = [name for name in names if name.endswith("-jarkeeper")]
    app_name = sidecar_name.removesuffix("jarkeeper") + "app"
    run("podman", "start", sidecar_name)
    startup, liveness = (["podman", "exec", sidecar_name, *probe] for probe in probes)
    expect("the startup probe passes", "healthy", lambda: attempt(*startup).stdout)
    check("so does the liveness probe", "healthy\n", run(*liveness))
    run("podman", "start", app_name)
    expect("the mounted secret logs the pod in", "welcome back", lambda: log_of(app_name))


def main(binary: Path, folder: Path) -> None:
    engine.start(folder)
    try:
        engine.build_image(binary, folder / "image", IMAGE)
        engine.build_application(folder / "application")
        site = Site(folder)
        try_image(folder)
        try_proxy(Compose(folder, site, "compose.yaml", "jarkeeper", "proxy"), site)
        try_login(Compose(folder, site, "compose-login.yaml", "wiki", "login"), site)
        try_podman_compose(Compose(folder, site, "compose-login.yaml", "wiki", "other"), site)
        try_kubernetes(folder, site)
    finally:
        engine.stop()


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
