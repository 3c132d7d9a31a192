"""The OpenAPI file against the running API: every route, method and answer."""

import json
from http.client import HTTPConnection
from pathlib import Path

import jsonschema
import openapi_spec_validator
from prometheus_client.openmetrics.parser import text_string_to_metric_families

FILE = json.loads((Path(__file__).parents[2] / "src/admin/openapi.json").read_text())
URL = "https://shop.example.com/"
BODIES = {
    "setCookie": json.dumps({"url": URL, "line": "b=1"}),
    "editCookie": json.dumps({"value": "2", "expires": None, "same_site": "Lax"}),
    "explain": json.dumps({"url": URL, "headers": ["Origin: null"], "set_cookies": ["", "c=1"]}),
    "import": "a.test FALSE / FALSE 0 n v\na.test FALSE / FALSE 1 old v\nnonsense",
    "advanceClock": json.dumps({"by": "1s"}),
    "advanceAllClocks": json.dumps({"by": "1h"}),
    "reset": json.dumps({"yes": True}),
    "restoreSnapshot": json.dumps({"jarkeeper_snapshot": 1, "jars": {}}),
    "addFault": json.dumps({"jar": "nobody", "status": 503, "delay": "1s", "times": 2}),
    "lint": "a=1;",
    "logIn": json.dumps({"url": "http://shop.example.com:1/", "password": "x"}),
}
QUERIES = {"export": "?format=json"}


def strict(schema):
    """The same schema, but an answer may have no field that it does not name."""
    if isinstance(schema, list):
        return [strict(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    closed = {"additionalProperties": False} if "properties" in schema else {}
    return {key: strict(value) for key, value in schema.items()} | closed


def check(value, schema):
    jsonschema.validate(value, strict(schema | {"components": FILE["components"]}))


def send(keeper, method, target, body=None, token=None):
    connection = HTTPConnection(keeper.admin, timeout=30)
    headers = {"Content-Type": "application/json", "Authorization": f"Bearer {token}"}
    connection.request(method.upper(), target, body, headers)
    return connection.getresponse()


def test_the_file_is_valid_and_served(keeper):
    openapi_spec_validator.validate(FILE)
    assert json.load(send(keeper, "get", "/api/v1/openapi.json", token=keeper.token)) == FILE


def test_every_route_is_as_described(keeper):
    keeper.restart("history = 100")
    error = {"$ref": "#/components/schemas/Error"}
    for path, operations in FILE["paths"].items():
        for method in ["get", "post", "put", "patch", "delete"]:
            keeper.set("a=1; Max-Age=600")
            keeper.visit("/", "c=1")
            target = path.format(jar="alice", id=keeper.cookies()["a"]["id"])
            if method not in operations:
                response = send(keeper, method, target, token=keeper.token)
                assert response.status == 405, (method, path)
                check(json.load(response), error)
                continue

            operation = operations[method]
            name = operation["operationId"]
            request = method, target + QUERIES.get(name, ""), BODIES.get(name)
            is_open = operation.get("security") == []
            assert send(keeper, *request).status == (200 if is_open else 401), name
            response = send(keeper, *request, keeper.token)
            assert response.status == 200, name
            kind = response.getheader("Content-Type").split(";")[0]
            schema = operation["responses"]["200"]["content"][kind].get("schema")
            if name == "watch":
                keeper.visit("/", "a=1", "b=1; Secure")
                data = next(line for line in response if line.startswith(b"data: "))
                check(json.loads(data.removeprefix(b"data: ")), schema)
            elif schema:
                check(json.load(response), schema)


def test_prometheus_reads_the_metrics(keeper):
    keeper.visit("/", "a=1")
    families = text_string_to_metric_families(send(keeper, "get", "/metrics").read().decode())
    samples = {sample.name: sample.value for family in families for sample in family.samples}
    assert samples["jarkeeper_responses_total"] == 1
