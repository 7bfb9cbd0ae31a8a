"""A small REAPI client on BuildStream's stubs and the C implementation of gRPC."""

import hashlib
import uuid

import grpc
from buildstream._protos.build.bazel.remote.execution.v2 import (
    remote_execution_pb2 as reapi,
)
from buildstream._protos.build.bazel.remote.execution.v2 import (
    remote_execution_pb2_grpc as reapi_grpc,
)
from buildstream._protos.google.bytestream import bytestream_pb2, bytestream_pb2_grpc
from buildstream._protos.google.longrunning import operations_pb2_grpc

INSTANCE = "team/python"


def digest(data):
    return reapi.Digest(hash=hashlib.sha256(data).hexdigest(), size_bytes=len(data))


def blob_name(blob):
    return f"blobs/{blob.hash}/{blob.size_bytes}"


def unpack(packed, message):
    assert packed.Unpack(message), packed
    return message


def metadata(operation):
    return unpack(operation.metadata, reapi.ExecuteOperationMetadata())


def finish(operations):
    """The response at the end of an Execute or WaitExecution stream."""
    *_, last = operations
    assert last.done and not last.HasField("error"), last
    return unpack(last.response, reapi.ExecuteResponse())


def refusal(call):
    """The error with which a call must fail."""
    try:
        call()
    except grpc.RpcError as error:
        return error
    raise AssertionError("the call succeeded")


class Client:
    def __init__(self, address):
        self.channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
        self.storage = reapi_grpc.ContentAddressableStorageStub(self.channel)
        self.execution = reapi_grpc.ExecutionStub(self.channel)
        self.bytes = bytestream_pb2_grpc.ByteStreamStub(self.channel)
        self.operations = operations_pb2_grpc.OperationsStub(self.channel)

    def write(self, name, chunks, offset=0, upload=None, finish_write=True):
        def requests():
            at = offset
            resource = f"{INSTANCE}/uploads/{upload or uuid.uuid4()}/{name}"
            for chunk in chunks:
                yield bytestream_pb2.WriteRequest(
                    resource_name=resource, write_offset=at, data=chunk
                )
                at += len(chunk)
            yield bytestream_pb2.WriteRequest(
                resource_name=resource, write_offset=at, finish_write=finish_write
            )

        return self.bytes.Write(requests()).committed_size

    def read(self, name):
        request = bytestream_pb2.ReadRequest(resource_name=name)
        return (reply.data for reply in self.bytes.Read(request))

    def put(self, data):
        blob = digest(data)
        request = reapi.FindMissingBlobsRequest(blob_digests=[blob])
        if self.storage.FindMissingBlobs(request).missing_blob_digests:
            assert self.write(blob_name(blob), [data]) == len(data)
        return blob

    def get(self, blob):
        return b"".join(self.read(f"{INSTANCE}/{blob_name(blob)}"))

    def stdout(self, result):
        return result.stdout_raw or self.get(result.stdout_digest)

    def action(self, script, inputs=None, outputs=(), **fields):
        """Uploads a shell script as an action. `inputs` maps names to digests."""
        command = reapi.Command(arguments=["sh", "-c", script], output_paths=outputs)
        root = reapi.Directory()
        for name, blob in sorted((inputs or {}).items()):
            root.files.add(name=name, digest=blob)
        action = reapi.Action(
            command_digest=self.put(command.SerializeToString()),
            input_root_digest=self.put(root.SerializeToString()),
            **fields,
        )
        return self.put(action.SerializeToString())

    def execute(self, action):
        request = reapi.ExecuteRequest(instance_name=INSTANCE, action_digest=action)
        return self.execution.Execute(request)
