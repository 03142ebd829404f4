"""OpenADR 3: a client whose replies are checked against the OpenAPI file, and the stock clients."""

import json
import re
import subprocess
from functools import cache
from pathlib import Path

import jsonschema_rs
import yaml

from support.environment import ROOT, public_file, require

OPENADR3 = "/openadr3/3.1.0"


@cache
def _description():
    text = public_file("specs/openadr-3.1/openadr3.yaml").read_text()
    description = json.loads(json.dumps(yaml.load(text, yaml.CSafeLoader), default=str))
    # A VEN's objectType must be in this list and in another, and the two have no value in common.
    description["components"]["schemas"]["BlVenRequest"]["properties"]["objectType"]["enum"] = [
        "VEN"
    ]
    return description


def _validate(schema, value):
    whole = {"allOf": [schema], "components": {"schemas": _description()["components"]["schemas"]}}
    jsonschema_rs.Draft4Validator(whole, validate_formats=True).validate(value)


def check_notification(message):
    _validate({"$ref": "#/components/schemas/notification"}, message)


def check_reply(method, path, status, body):
    """The file must list the status for that operation, and the body must fit its schema."""
    description, path = _description(), path.removeprefix(OPENADR3)
    (operations,) = (
        operations
        for template, operations in description["paths"].items()
        if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", template), path)
    )
    response = operations[method.lower()]["responses"][str(status)]
    if "$ref" in response:
        response = description["components"]["responses"][response["$ref"].rpartition("/")[2]]
    _validate(response["content"]["application/json"]["schema"], body)


class Client:
    def __init__(self, http, login):
        self.http, self.login = http, login
        self.renew()

    def renew(self):
        name, password = self.login
        form = {"grant_type": "client_credentials", "client_id": name, "client_secret": password}
        self.token = self.http.post(f"{OPENADR3}/auth/token", data=form).json()["access_token"]

    def request(self, method, path, **options):
        headers = {"authorization": f"Bearer {self.token}"}
        return self.http.request(method, OPENADR3 + path, headers=headers, **options)

    def status(self, path, **query):
        return self.request("GET", path, params=query).status_code

    def get(self, path, **query):
        reply = self.request("GET", path, params=query)
        assert reply.status_code == 200, reply.text
        return reply.json()

    def events(self):
        return {event["id"]: intervals(event) for event in self.get("/events")}


def intervals(event):
    """The start, duration and value of each."""
    return [
        (*each["intervalPeriod"].values(), each["payloads"][0]["values"][0])
        for each in event["intervals"]
    ]


def run_stock_clients(**options):
    """What `openadr3_ven.py` saw."""
    python = ROOT / ".peers/openadr3/bin/python"
    script = Path(__file__).with_name("openadr3_ven.py")
    command = [require("openadr3", python.exists() and python), "-I", script, json.dumps(options)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
