"""Calls the health service with grpcio, and prints the status code and the number of messages.

Usage: grpc_client.py ADDRESS Check|Watch SECONDS own|header

With `header`, the limit goes in metadata and the client has no timer of its own, so the status
can only have come from the server.
"""

import sys

import grpc

address, method, seconds, timer = sys.argv[1:]
if timer == "own":
    limit = {"timeout": float(seconds)}
else:
    limit = {"metadata": [("x-request-timeout-ms", str(int(float(seconds) * 1000)))]}

with grpc.insecure_channel(address) as channel:
    grpc.channel_ready_future(channel).result(timeout=30)
    path, code, messages = f"/grpc.health.v1.Health/{method}", grpc.StatusCode.OK, 0
    try:
        if method == "Check":
            channel.unary_unary(path)(b"", **limit)
            messages = 1
        else:
            for _ in channel.unary_stream(path)(b"", **limit):
                messages += 1
    except grpc.RpcError as error:
        code = error.code()
    print(code.name, messages)
