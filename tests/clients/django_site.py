"""Django's admin site over HTTP and HTTPS: django_site.py FOLDER. Prints the two ports."""

import ssl
import sys
import threading
from pathlib import Path
from socketserver import ThreadingMixIn
from wsgiref.simple_server import WSGIServer, make_server

import django
from django.conf import settings
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse

FOLDER = Path(sys.argv[1])
APPS = ["admin", "auth", "contenttypes", "sessions", "messages"]
CONTEXT = [
    "django.template.context_processors.request",
    "django.contrib.auth.context_processors.auth",
    "django.contrib.messages.context_processors.messages",
]

settings.configure(
    SECRET_KEY="for tests",
    ALLOWED_HOSTS=["*"],
    ROOT_URLCONF=__name__,
    STATIC_URL="/static/",
    INSTALLED_APPS=[f"django.contrib.{app}" for app in APPS],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": FOLDER / "site.db"}},
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
    ],
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "APP_DIRS": True,
            "OPTIONS": {"context_processors": CONTEXT},
        }
    ],
)
django.setup()
urlpatterns = []


class Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True


def git_refs(request):
    allowed = request.COOKIES.get("git") == "yes"
    refs = f"{'1' * 40}\trefs/heads/main\n"
    return HttpResponse(refs, "text/plain") if allowed else HttpResponse(status=403)


def notes(request):
    return HttpResponse(f"{request.user} noted {request.POST.get('text')}", "text/plain")


def main():
    from django.contrib import admin
    from django.contrib.auth.decorators import login_required
    from django.contrib.auth.models import User
    from django.contrib.auth.views import LoginView
    from django.urls import path

    urlpatterns.append(path("admin/", admin.site.urls))
    urlpatterns.append(path("repo/info/refs", git_refs))
    urlpatterns.append(path("accounts/login/", LoginView.as_view(template_name="admin/login.html")))
    urlpatterns.append(path("notes/", login_required(notes)))
    call_command("migrate", verbosity=0)
    User.objects.create_superuser("admin", password="secret")

    plain, secure = (make_server("127.0.0.1", 0, get_wsgi_application(), Server) for _ in "12")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(FOLDER / "site.pem", FOLDER / "site.key")
    secure.socket = tls.wrap_socket(secure.socket, server_side=True, do_handshake_on_connect=False)
    secure.base_environ["HTTPS"] = "on"
    print(plain.server_port, secure.server_port, flush=True)
    threading.Thread(target=plain.serve_forever, daemon=True).start()
    secure.serve_forever()


main()
