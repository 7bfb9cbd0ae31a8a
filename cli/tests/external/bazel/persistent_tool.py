#!/usr/bin/python3
"""Copies a file in upper case, and adds a line that names the process and counts its requests."""

import base64
import hashlib
import io
import json
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

PROCESS = uuid.uuid4().hex
Request = tuple[list[str], dict[str, bytes]]


def varint(stream: BinaryIO) -> int | None:
    value = shift = 0
    while byte := stream.read(1):
        value |= (byte[0] & 0x7F) << shift
        shift += 7
        if byte[0] < 0x80:
            return value
    return None


def fields(message: bytes, number: int) -> Iterator[bytes]:
    stream = io.BytesIO(message)
    while tag := varint(stream):
        value = stream.read(varint(stream))
        if tag >> 3 == number:
            yield value


def proto_requests() -> Iterator[Request]:
    while length := varint(sys.stdin.buffer):
        message = sys.stdin.buffer.read(length)
        inputs = {next(fields(i, 1)).decode(): next(fields(i, 2)) for i in fields(message, 2)}
        yield [argument.decode() for argument in fields(message, 1)], inputs


def json_requests() -> Iterator[Request]:
    for request in map(json.loads, sys.stdin):
        inputs = {i["path"]: base64.b64decode(i["digest"]) for i in request["inputs"]}
        yield request["arguments"], inputs


def work(source: str, output: str, count: int) -> None:
    Path(output).write_text(f"{Path(source).read_text().upper()} {PROCESS} {count}")


def serve(requests: Iterator[Request], success: bytes) -> None:
    for count, ((source, output), inputs) in enumerate(requests, 1):
        assert inputs[source].decode() == hashlib.sha256(Path(source).read_bytes()).hexdigest()
        assert list(Path(source).parent.glob("*.txt")) == [Path(source)]
        work(source, output, count)
        sys.stdout.buffer.write(success)
        sys.stdout.buffer.flush()


match sys.argv[1:]:
    case ["proto", "--persistent_worker"]:
        serve(proto_requests(), b"\0")
    case ["json", "--persistent_worker"]:
        serve(json_requests(), b"{}")
    case [_, flag_file]:
        source, output = Path(flag_file[1:]).read_text().splitlines()
        work(source, output, 0)
