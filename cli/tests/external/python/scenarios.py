"""Run as `scenarios.py ADDRESS SCENARIO [ARGUMENT]` by python_client.rs."""

import hashlib
import os
import random
import sys

import blake3
import zstandard
from buildstream._protos.google.bytestream import bytestream_pb2
from buildstream._protos.google.longrunning import operations_pb2
from client import INSTANCE, Client, blob_name, digest, finish, metadata, reapi, refusal
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.duration_pb2 import Duration
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

MIB = 1 << 20


def code(response):
    return next(each for each in StatusCode if each.value[0] == response.status.code)


def outputs_and_cache(client):
    script = "tr a-z A-Z <in >up; mkdir -p d/e; cp in d/e/f; ln -s up link; echo said"
    action = client.action(script, {"in": digest(b"text")}, ["d", "link", "up"])
    lacking = finish(client.execute(action))
    assert code(lacking) == StatusCode.FAILED_PRECONDITION, lacking
    assert blob_name(digest(b"text")).encode() in lacking.status.details[0].value

    client.put(b"text")
    for cached in (False, True):
        response = finish(client.execute(action))
        assert code(response) == StatusCode.OK, response
        assert response.cached_result == cached
        result = response.result
        assert client.stdout(result) == b"said\n"
        assert client.get(result.output_files[0].digest) == b"TEXT"
        assert result.output_symlinks[0].target == "up"
        tree = reapi.Tree.FromString(client.get(result.output_directories[0].tree_digest))
        assert tree.children[0].files[0].digest == digest(b"text")


def failure_and_timeout(client):
    failed = finish(client.execute(client.action("exit 3")))
    assert (code(failed), failed.result.exit_code) == (StatusCode.OK, 3), failed
    slow = client.action("echo partial; sleep 1000", timeout=Duration(seconds=3))
    timed_out = finish(client.execute(slow))
    assert code(timed_out) == StatusCode.DEADLINE_EXCEEDED, timed_out
    assert client.stdout(timed_out.result) == b"partial\n"


def live_output_merging_and_cancel(client):
    # It takes the only slot, so the twins below are both queued before either can run.
    endless = client.execute(client.action("echo out; echo err >&2; sleep 1000"))
    operation = next(endless)
    assert next(client.read(metadata(operation).stdout_stream_name)) == b"out\n"
    assert next(client.read(metadata(operation).stderr_stream_name)) == b"err\n"

    action = client.action("od -An -N16 -x /dev/urandom")
    names = [next(client.execute(action)).name for _ in range(2)]
    listing = operations_pb2.ListOperationsRequest(name=INSTANCE)
    assert len(client.operations.ListOperations(listing).operations) == 2
    waits = [reapi.WaitExecutionRequest(name=name) for name in names]
    twins = [client.execution.WaitExecution(wait) for wait in waits]

    cancel = operations_pb2.CancelOperationRequest(name=operation.name)
    client.operations.CancelOperation(cancel)
    assert code(finish(endless)) == StatusCode.CANCELLED
    first, second = (client.stdout(finish(twin).result) for twin in twins)
    assert first and first == second


def transfers(client):
    data = random.Random(1).randbytes(MIB) * 2
    name = f"blake3/{blake3.blake3(data).hexdigest()}/{len(data)}"
    zstd_name = f"compressed-blobs/zstd/{name}"
    client.write(zstd_name, [zstandard.compress(data[:MIB])], 0, "u", finish_write=False)
    query = bytestream_pb2.QueryWriteStatusRequest(
        resource_name=f"{INSTANCE}/uploads/u/{zstd_name}"
    )
    assert client.bytes.QueryWriteStatus(query).committed_size == MIB
    rest = zstandard.compress(data[MIB:])
    assert client.write(zstd_name, [rest], MIB, "u") == MIB + len(rest)
    assert client.write(zstd_name, [zstandard.compress(data)]) == -1
    assert b"".join(client.read(f"blobs/{name}")) == data
    assert zstandard.decompress(b"".join(client.read(zstd_name))) == data


def health_and_reflection(client):
    reply = health_pb2_grpc.HealthStub(client.channel).Check(health_pb2.HealthCheckRequest())
    assert reply.status == health_pb2.HealthCheckResponse.SERVING
    database = ProtoReflectionDescriptorDatabase(client.channel)
    pool = DescriptorPool(database)
    services = [pool.FindServiceByName(name) for name in database.get_services()]
    methods = {method.name for service in services for method in service.methods}
    assert {"Execute", "GetTree", "QueryWriteStatus", "CancelOperation"} <= methods


def two_gibibytes(client):
    block = random.Random(2).randbytes(MIB - 8)

    def chunks():
        return (index.to_bytes(8, "big") + block for index in range(2048))

    def name_of(pieces):
        hasher, size = hashlib.sha256(), 0
        for piece in pieces:
            hasher.update(piece)
            size += len(piece)
        return f"blobs/{hasher.hexdigest()}/{size}"

    name = name_of(chunks())
    assert client.write(name, chunks()) == 2048 * MIB
    assert name_of(client.read(name)) == name


def builds_beyond_the_store(client):
    """Writes about 30 MiB in chains of actions, then repeats the first build and the last."""
    tool = random.Random(3).randbytes(MIB)

    def build(number):
        expected, hits = str(number).encode() * 100_000, []
        source = client.put(expected)
        for _ in range(3):
            inputs = {"in": source, "tool": client.put(tool)}
            action = client.action("cat in tool >out", inputs, ["out"])
            response = finish(client.execute(action))
            assert code(response) == StatusCode.OK, response
            source, expected = response.result.output_files[0].digest, expected + tool
            assert client.get(source) == expected
            hits.append(response.cached_result)
        return hits

    for number in range(5):
        assert not any(build(number))
    assert all(build(4))
    assert not any(build(0))


def full_disk(client, folder):
    old = client.put(b"old " * 100_000)
    filler = os.path.join(folder, "filler")
    disk = os.statvfs(folder)
    assert disk.f_blocks * disk.f_frsize <= 16 * MIB, "this is not the test's own disk"
    with open(filler, "wb") as file:
        file.write(bytes(disk.f_bavail * disk.f_frsize - 8192))
    data = bytes(MIB)
    error = refusal(lambda: client.put(data))
    assert error.code() == StatusCode.RESOURCE_EXHAUSTED, error
    assert "disk is full" in error.details(), error
    # The gateway evicted what it had before it gave up, and that room is now free.
    assert refusal(lambda: client.get(old)).code() == StatusCode.NOT_FOUND
    assert client.get(client.put(b"new " * 50_000)) == b"new " * 50_000
    os.remove(filler)
    assert client.get(client.put(data)) == data


def hidden_credentials(client, folder, secret):
    script = f"cat {folder}/plain {folder}/secret /proc/*/environ; env"
    said = client.stdout(finish(client.execute(client.action(script))).result)
    assert b"in plain sight" in said, said
    assert secret.encode() not in said, said


if __name__ == "__main__":
    globals()[sys.argv[2]](Client(sys.argv[1]), *sys.argv[3:])
