"""Runs the README's examples, as they stand in its text, against sites on loopback.

Only ports and the password are replaced. The sidecar needs containers, so deploy/trial runs its
Compose file, and the tests here check that the README shows that same file.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml
from support import BINARY, HERE, certify, running

PROJECT = (HERE / "../..").resolve()
README = (PROJECT / "README.md").read_text()
COMPOSE_FILE = (PROJECT / "deploy/compose-login.yaml").read_text()
PASSWORD = "secret"
# The output may have any lines where the README has this line.
OMITTED_LINES = "…"
# jarkeeper shows this prompt only on a terminal. Here it reads the password from stdin.
PASSWORD_PROMPT = "Password:"


def code_block(heading, language):
    """Returns the first code block in `language` under a heading of the README."""
    after_heading = README.split(f"# {heading}\n")[1]
    section = re.split(r"^##+ ", after_heading, flags=re.MULTILINE)[0]
    return section.split(f"```{language}\n")[1].split("```")[0]


def output_pattern(lines):
    """Returns a regular expression for the output that the README shows as `lines`."""
    pattern = ""
    for line in lines:
        if line == OMITTED_LINES:
            pattern += r"(?:.*\n)*"
        elif line != PASSWORD_PROMPT:
            pattern += re.escape(line) + r"\n"
    return pattern


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for_listener(port, process):
    while True:
        assert process.poll() is None, f"{process.args} has exited"
        try:
            socket.create_connection(("127.0.0.1", port)).close()
            return
        except ConnectionRefusedError:
            time.sleep(0.05)


class Terminal:
    """A new user's shell, in an empty folder that is also the user's home."""

    def __init__(self, folder, background_jobs):
        self.folder = folder
        self.background_jobs = background_jobs
        # The port of the server that an example starts with `&`.
        self.server_port = free_port()
        self.replacements = {"your password": PASSWORD}

        (folder / "bin").mkdir()
        (folder / "bin/jarkeeper").symlink_to(Path(BINARY).resolve())
        self.env = {
            "PATH": f"{folder}/bin:{Path(sys.executable).parent}:{os.environ['PATH']}",
            "HOME": str(folder),
            # rustup would look for its toolchains in the new home.
            "RUSTUP_HOME": os.environ.get("RUSTUP_HOME", str(Path.home() / ".rustup")),
            "JARKEEPER_RESOLVE": "*=127.0.0.1",
            "JARKEEPER_LISTEN": f"127.0.0.1:{self.server_port}",
            "JARKEEPER_ADMIN": "off",
        }

    def localize(self, text):
        for shown, actual in self.replacements.items():
            text = text.replace(shown, actual)
        return text

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(self.localize(text))

    def run(self, command):
        """Runs one line of an example, and returns its standard output."""
        command = self.localize(command)
        options = {"cwd": self.folder, "env": self.env}
        if export := re.fullmatch(r"export (\w+)='(.*)'", command):
            self.env[export[1]] = export[2]
            return ""
        if command.endswith(" &"):
            job = running("bash", "-c", f"exec {command.removesuffix(' &')}", **options)
            wait_for_listener(self.server_port, self.background_jobs.enter_context(job))
            return ""
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", command],
            input=f"{PASSWORD}\n",
            capture_output=True,
            text=True,
            check=False,
            **options,
        )
        assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
        return done.stdout

    def play(self, transcript):
        """Runs each `$` line of a console block, and compares its output with the lines below."""
        entries = re.split(r"^\$ ", transcript, flags=re.MULTILINE)[1:]
        assert entries, "the block has no command"
        for entry in entries:
            command, *shown = entry.splitlines()
            output = self.run(command)
            whole_lines = "".join(f"{line}\n" for line in output.splitlines())
            assert re.fullmatch(output_pattern(shown), whole_lines), f"$ {command}\n{output}"


@pytest.fixture
def terminal(tmp_path):
    with ExitStack() as background_jobs:
        yield Terminal(tmp_path, background_jobs)


@pytest.fixture
def django_site(terminal, tmp_path_factory):
    """Runs Django as https://app.example.com, on a port that replaces the README's."""
    folder = tmp_path_factory.mktemp("django")
    certify(folder, "app.example.com")
    # The README's user is alice, and the site's is admin.
    source = (HERE / "django_site.py").read_text()
    script = folder / "django_site.py"
    script.write_text(source.replace('create_superuser("admin"', 'create_superuser("alice"'))
    with running(sys.executable, script, folder, stdout=subprocess.PIPE) as django:
        _, https_port = django.stdout.readline().split()
        terminal.replacements["https://app.example.com"] = f"https://app.example.com:{https_port}"
        terminal.env["JARKEEPER_UPSTREAM_CA"] = str(folder / "ca.pem")
        yield


@pytest.mark.usefixtures("django_site")
def test_the_first_logged_in_request(terminal):
    terminal.play(code_block("Make a logged-in request", "console"))


@pytest.mark.usefixtures("django_site")
def test_the_first_request_still_works_once_the_session_is_gone(terminal):
    transcript = code_block("Make a logged-in request", "console")
    terminal.play(transcript)
    terminal.run("jarkeeper clear")
    terminal.play(transcript[transcript.rindex("$ ") :])


def test_the_demo_site(terminal):
    terminal.replacements["127.0.0.1:8000"] = f"127.0.0.1:{terminal.server_port}"
    terminal.write("examples/demo_site.rs", (PROJECT / "examples/demo_site.rs").read_text())
    terminal.play(code_block("Try it without a site", "console"))


@pytest.mark.usefixtures("django_site")
def test_the_api_client(terminal):
    heading = "A session for a stateless API client"
    terminal.replacements["127.0.0.1:3128"] = f"127.0.0.1:{terminal.server_port}"
    terminal.write("app.toml", code_block(heading, "toml"))
    terminal.play(code_block(heading, "console"))


def test_the_rigs_test_is_one_of_the_examples():
    example = (PROJECT / "examples/pytest-rig/test_devices.py").read_text()
    assert code_block("A test rig for IoT devices", "python") in example


def test_the_rigs_command_passes(terminal):
    """The `plugin` stage of .ci/run installs the plugin with pip. This loads it from its source."""
    install, command = code_block("A test rig for IoT devices", "sh").splitlines()
    assert install.startswith("pip install ./python ")
    shutil.copytree(PROJECT / "examples/pytest-rig", terminal.folder / "examples/pytest-rig")
    terminal.env["PYTHONPATH"] = str(PROJECT / "python/src")
    terminal.env["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    terminal.env["PYTEST_PLUGINS"] = "pytest_jarkeeper.plugin"
    assert " passed" in terminal.run(command)


def assert_is_excerpt(excerpt, whole):
    for key, value in excerpt.items():
        if isinstance(value, dict):
            assert_is_excerpt(value, whole[key])
        else:
            assert value == whole[key], key


def test_the_sidecars_excerpt_matches_the_compose_file():
    excerpt = yaml.safe_load(code_block("A Docker sidecar", "yaml"))
    assert_is_excerpt(excerpt, yaml.safe_load(COMPOSE_FILE))


def test_the_sidecars_commands_are_those_in_the_compose_file():
    commands = re.findall(r"^#   (.+)$", COMPOSE_FILE, flags=re.MULTILINE)
    assert code_block("A Docker sidecar", "sh").splitlines() == commands
