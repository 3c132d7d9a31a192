"""Login forms made from a seed. Chromium and jarkeeper each submit them, and must send the same.

FORM_SEEDS says how many forms to try. The guide to logins lists the differences that are meant, and
the forms here stay clear of those.
"""

import os
import random
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import Queue

import pytest
from support import BINARY

USER, PASSWORD = "zoë ü", "p&ss wörd+€☃"
VALUES = ["", "1", "a b", "é&amp;=", " x ", "a&#10;b", "a&#13;b", "a&#13;&#10;b", "☃", "&quot;"]
NAMES = ["a", "b", "c", "d[]", "é", ".e", "f g", "h&quot;", ""]
ENCODINGS = ["utf-8", "windows-1252", "shift_jis", "koi8-r"]


class Page:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.is_xhtml = self.random.random() < 0.15
        self.encoding = self.pick(*ENCODINGS)
        kind = "application/xhtml+xml" if self.is_xhtml else "text/html"
        place = self.pick("header", "xml", "xml" if self.is_xhtml else "meta")
        if self.is_xhtml and self.encoding == "utf-8":
            place = self.pick("header", "xml", "nowhere")
        self.content_type = kind + f"; charset={self.encoding}" * (place == "header")
        start = f'<?xml version="1.0" encoding="{self.encoding}"?>' * (place == "xml")
        head = f'<meta charset="{self.encoding}"/>' * (place == "meta")
        head += self.pick("", "", '<base href="/base/"/>') + "<script/>" * self.is_xhtml
        self.text = (
            f'{start}<!DOCTYPE html><html xmlns="http://www.w3.org/1999/xhtml"><head>{head}'
            f"<style>.trap {{ display: none }}</style></head><body>{self.form()}</body></html>"
        )
        self.bytes = self.text.encode(self.encoding, "xmlcharrefreplace")

    def pick(self, *choices):
        return self.random.choice(choices)

    def maybe(self, name, *values, chance=0.3):
        if self.random.random() > chance:
            return ""
        return f' {name}="{self.pick(*values) if values else name}"'

    def named(self):
        return f' name="{self.pick(*NAMES)}"' + self.maybe("value", *VALUES, chance=0.7)

    def form(self):
        limit = self.maybe("maxlength", "6", "99", chance=0.2)
        user = self.pick(
            '<input data-role="user" name="username"/>',
            '<input data-role="user" name="empCode"/>',
            '<label>User name <input data-role="user" name="f1" value="old"/></label>',
            '<label for="u">Login</label><input data-role="user" id="u" name="f1" dirname="dir"/>',
        )
        password = f'<input data-role="password" type="password" name="secret"{limit}/>'
        parts = [self.extras(), user, self.extras(), password, self.extras(), self.buttons()]
        inside = "".join(parts)
        attributes = (
            self.maybe("action", "/in", "in?x=é", " /in ", "", "in#top", chance=0.9)
            + self.maybe("method", "post", "POST", "post", "get", "put", " post", chance=0.9)
            + self.maybe("enctype", "multipart/form-data", "TEXT/PLAIN", "other")
            + self.maybe("accept-charset", "utf-8", "none koi8-r", "utf-16", "none", chance=0.2)
        )
        # Chromium garbles the query of a plain-text form that a button turns into a GET.
        if "TEXT/PLAIN" in attributes:
            inside = inside.replace('formmethod="get"', "")
        start = f'<form id="f" novalidate="novalidate"{attributes}>'
        outside = f'<input type="hidden" form="{self.pick("f", "g")}"{self.named()}/>'
        if not self.is_xhtml and self.random.random() < 0.2:
            return f"{outside}<table>{start}<tr><td>{inside}</td></tr></form></table>"
        return f"{start}{inside}</form>{outside}"

    def buttons(self):
        settings = (
            self.maybe("formaction", "/other", "", chance=0.15)
            + self.maybe("formmethod", "get", "post", chance=0.15)
            + self.maybe("formenctype", "multipart/form-data", chance=0.15)
        )
        default = self.pick(
            f"<button{self.named()}{settings}>Continue</button>",
            f'<button type="other"{self.named()}>Dalej</button>',
            f'<input type="submit"{self.named()}{settings}/>',
            f'<input type="image" name="{self.pick(*NAMES)}" alt="Go"/>',
        )
        first = self.pick("", '<button type="button">Log in</button>', '<input type="reset"/>')
        last = self.pick("", '<button name="sso" formaction="/sso">Sign in with SSO</button>')
        return first + default + last

    def extras(self):
        return "".join(self.wrapped() for _ in range(self.random.randrange(4)))

    def wrapped(self):
        hiding = self.pick('hidden="hidden"', 'style="display: none"', 'class="trap"')
        trap = f'<input name="email"/><input type="password"{self.named()}/>'
        choices = [
            "{}",
            "{}",
            "{}{}{}",
            f"<div {hiding}><p>{trap}</p>{{}}</div>",
            '<fieldset disabled="disabled"><legend>{}</legend>{}<legend>{}</legend></fieldset>',
            "<template>{}<form>{}</form></template>",
            '<svg xmlns="http://www.w3.org/2000/svg"><input name="svg"/></svg>',
        ]
        if not self.is_xhtml:
            choices += ["<noscript>{}</noscript>", "<noscript><form>{}</form></noscript>"]
        return self.pick(*choices).format(self.control(), self.control(), self.control())

    def control(self):
        disabled = self.maybe("disabled", chance=0.15)
        checked = self.maybe("checked", chance=0.7)
        shape = self.maybe("multiple") + self.maybe("size", "1", "3")
        options = self.options() + f"<optgroup{self.maybe('disabled')}>{self.options()}</optgroup>"
        return self.pick(
            f'<input type="hidden"{self.named()}{disabled}{checked}/>',
            '<input type="HIDDEN" name="_charset_"/>',
            f'<input type="checkbox"{self.named()}{disabled}{checked}/>',
            f'<input type="radio" name="r" value="{self.pick(*"123")}"{disabled}{checked}/>',
            f'<input type="radio" name="r"{checked}/>',
            f'<input name="server" readonly="readonly" value="{self.pick(*VALUES[1:])}"/>',
            f'<input type="search"{self.named()}/>',
            f'<input type="{self.pick("file", "range", "color", "date")}" name="other"/>',
            f'<textarea name="t"{disabled}>{self.pick(*VALUES)}\n{self.pick(*VALUES)}</textarea>',
            f'<select name="s"{shape}{disabled}>{options}</select>',
        )

    def options(self):
        return "".join(
            f"<option{self.maybe('value', *VALUES)}{self.maybe('selected')}{self.maybe('disabled')}>"
            f"{self.pick('one', ' two  words ', 'no&#160;break')}</option>"
            for _ in range(self.random.randrange(3))
        )


class Site(BaseHTTPRequestHandler):
    """Serves the form at /page, and records the request that submits it."""

    def do_GET(self):
        if self.path == "/favicon.ico" or "sid" in self.headers.get("Cookie", ""):
            self.reply("text/plain", b"inside")
        elif self.path == "/page":
            self.reply(self.server.page.content_type, self.server.page.bytes)
        else:
            self.do_POST()

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        kind, _, boundary = self.headers.get("Content-Type", "").partition("; boundary=")
        body = body.replace(boundary.encode(), b"BOUNDARY") if boundary else body
        self.reply("text/plain", b"welcome", cookie="sid=1; Path=/")
        self.server.submitted.put((self.command, self.path, kind, body))

    def reply(self, kind, body, cookie=None):
        self.send_response(200)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        if cookie:
            self.send_header("Set-Cookie", cookie)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def site():
    with ThreadingHTTPServer(("127.0.0.1", 0), Site) as server:
        server.url, server.submitted = f"http://127.0.0.1:{server.server_port}/page", Queue()
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def submit_with_chromium(site, browser):
    with browser.new_context() as context:
        tab = context.new_page()
        tab.goto(site.url)
        tab.fill("[data-role=user]", USER)
        tab.fill("[data-role=password]", PASSWORD)
        with tab.expect_navigation():
            tab.press("[data-role=password]", "Enter")
    return site.submitted.get(timeout=30)


def submit_with_jarkeeper(site, folder):
    settings = folder / "settings.toml"
    settings.write_text(
        f'[[site]]\nhost = "127.0.0.1"\njars = ["*"]\n[site.login]\npage = "{site.url}"\n'
        f'user = "{USER}"\npassword = "{PASSWORD}"\n'
    )
    command = BINARY, "--config", settings, "--state-dir", folder, "login", site.url
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, env={}, check=False)
    assert done.returncode == 0, done.stdout + done.stderr + site.page.text
    return site.submitted.get(timeout=30)


@pytest.mark.parametrize("seed", range(int(os.environ.get("FORM_SEEDS", "60"))))
def test_a_form_is_submitted_as_chromium_submits_it(seed, site, browser, tmp_path):
    site.page = Page(seed)
    expected = submit_with_chromium(site, browser)
    assert submit_with_jarkeeper(site, tmp_path) == expected, site.page.text
