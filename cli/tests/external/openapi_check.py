"""Calls every operation of a running farm, and checks each exchange against its description."""

import json
import sys
import urllib.error
import urllib.parse
import urllib.request
from typing import Any

from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

URL = sys.argv[1]
with urllib.request.urlopen(URL + "/api/v1/openapi.json") as served:
    API = json.load(served)
called: set[str] = set()


def closed(schema: Any, is_base: bool = False) -> Any:
    """The schema with its references inlined, refusing any field that it does not describe."""
    if isinstance(schema, list):
        return [closed(item, is_base) for item in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        _, _, table, name = schema["$ref"].split("/")
        return closed(API["components"][table][name], is_base)
    copy = {key: closed(value, key == "allOf") for key, value in schema.items()}
    if copy.get("type") == "object" and "properties" in copy and not is_base:
        copy["unevaluatedProperties"] = False
    return copy


def check(value: Any, described: Any) -> None:
    Draft202012Validator(described["content"]["application/json"]["schema"]).validate(value)


def call(
    operation_id: str, name: str = "", body: Any = None, status: int = 200, **query: Any
) -> Any:
    path, method, operation = next(
        (path, method, closed(operation))
        for path, item in API["paths"].items()
        for method, operation in item.items()
        if method != "parameters" and operation["operationId"] == operation_id
    )
    assert set(query) <= {parameter["name"] for parameter in operation.get("parameters", [])}
    if body is not None:
        check(body, operation["requestBody"])
    url = (
        URL
        + path.replace("{name}", urllib.parse.quote(name, safe=""))
        + "?"
        + urllib.parse.urlencode(query)
    )
    data = None if body is None else json.dumps(body).encode()
    try:
        reply = urllib.request.urlopen(urllib.request.Request(url, data, method=method.upper()))
    except urllib.error.HTTPError as refusal:
        reply = refusal
    text = reply.read()
    assert reply.status == status, (operation_id, text)
    described = operation["responses"].get(str(status)) or operation["responses"]["default"]
    assert reply.headers.get_content_type() in described["content"], operation_id
    if status == 200:
        called.add(operation_id)
    if "application/json" not in described["content"]:
        return text
    check(json.loads(text), described)
    return json.loads(text)


def work() -> None:
    worker = {"worker": "w", "queues": ["q"], "properties": {"cores": 2}, "resources": {"gpu": 1}}
    call("heartbeat", body=worker)
    endings: list[tuple[str, dict[str, Any], str]] = [
        ("release", {"shutdown": True}, "pending"),
        ("snooze", {"for": "0s"}, "pending"),
        ("fail", {"reason": "why", "retry": False, "result_base64": "/w=="}, "failed"),
        ("complete", {"result": [1], "used_memory": 1, "used_cpu": 1}, "completed"),
    ]
    for verb, fields, state in endings:
        call("rerunJob", "a")
        lease = call("claim", body={**worker, "id": "a", "max": 1, "ttl": "5m", "wait": "0s"})[
            "jobs"
        ][0]["lease"]
        call("renew", "a", {"lease": lease, "ttl": "5m", "progress": "half"})
        assert call(verb, "a", {"lease": lease, **fields})["state"] == state
        call("showJob", "a")
    call("showWorker", "w")
    assert call("quarantine", "w")["quarantined"]
    assert not call("liftQuarantine", "w")["quarantined"]


def steer() -> None:
    call("prioritizeJob", "b", {"priority": "low"})
    call("prioritizeSet", "s", {"priority": 4})
    assert call("forceJob", "b")["state"] == "pending"
    assert call("cancelJob", "b")["state"] == "cancelled"
    assert call("sealSet", "s")["sealed"]
    assert call("cancelSet", "s")["resolved"]
    assert call("pause", "q")["paused"]
    assert not call("resume", "q")["paused"]
    call("migrate", body={"dry_run": True})
    call(
        "putSchedule",
        "n",
        {"cron": "H 2 * * *", "zone": "UTC", "missed": "skip", "jobs": [{"queue": "q"}]},
    )


def main() -> None:
    validate(API)
    call(
        "enqueue",
        body={
            "id": "a",
            "queue": "q",
            "set": "s",
            "payload_base64": "/w==",
            "attrs": {"k": ["1", "2"]},
        },
    )
    call(
        "enqueueBatch",
        body={"jobs": [{"id": "b", "queue": "q", "set": "s", "after": "a", "delay": "1h"}]},
    )
    work()
    steer()
    for operation_id in ["live", "ready", "metrics", "describe", "whoami", "reload", "history"]:
        call(operation_id)
    for key in ["jobs", "queues", "workers", "sets", "schedules", "builds"]:
        assert call("list" + key.title(), max=10)[key]
    for operation_id, name in [
        ("showQueue", "q"),
        ("showSet", "s"),
        ("showGraph", "s"),
        ("deleteSchedule", "n"),
    ]:
        call(operation_id, name)
    assert call("events", after=0, set="s")["events"]
    call("showAction", call("showBuild", "first-build")["failures"][0]["id"])
    assert call("showCluster")["members"] == []
    call("showJob", "unknown", status=404)

    operations = [
        op for item in API["paths"].values() for key, op in item.items() if key != "parameters"
    ]
    assert {operation["operationId"] for operation in operations} == called


main()
