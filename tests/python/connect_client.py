"""Makes three calls with the connectrpc client, and prints how each ended.

Usage: connect_client.py URL
"""

import sys

from connectrpc.client import ConnectClientSync
from connectrpc.compat import google_protobuf_binary_codec
from connectrpc.errors import ConnectError
from connectrpc.method import IdempotencyLevel, MethodInfo, StreamType
from google.protobuf.empty_pb2 import Empty

client = ConnectClientSync(sys.argv[1], codec=google_protobuf_binary_codec(), send_compression=None)


def call(name, stream_type, **limit):
    method = MethodInfo(
        name=name,
        service_name="test.Slow",
        input=Empty,
        output=Empty,
        idempotency_level=IdempotencyLevel.UNKNOWN,
        stream_type=stream_type,
    )
    messages = 0
    try:
        if stream_type == StreamType.UNARY:
            client.execute_unary(request=Empty(), method=method, **limit)
        else:
            for _ in client.execute_server_stream(request=Empty(), method=method, **limit):
                messages += 1
        print("ok")
    except ConnectError as error:
        print(error.code.value, messages > 0, "caller's deadline" in error.message)


# In each call the server's limit is far shorter than the client's own timer.
short = {"timeout_ms": 20_000, "headers": {"x-request-timeout-ms": "500"}}
call("Picky", StreamType.UNARY, timeout_ms=20_000)
call("Unary", StreamType.UNARY, **short)
call("Stream", StreamType.SERVER_STREAM, **short)
