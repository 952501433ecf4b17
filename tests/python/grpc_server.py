"""A grpcio health service. It prints its port, and then a line for each thing that it sees."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc

SERVING = b"\x08\x01"


def check(request, context):
    """Acts on the request's `service` field, which follows a two-byte tag and length."""
    attempt = int(dict(context.invocation_metadata()).get("grpc-previous-rpc-attempts", 0))
    print(attempt, int(time.monotonic() * 1000), int(context.time_remaining() * 1000))
    if request[2:] == b"hang":
        ended = threading.Event()
        context.add_callback(ended.set)
        ended.wait(60)
        print("cancelled" if ended.is_set() else "never cancelled")
    if request[2:] == b"flaky" and attempt < 2:
        if attempt == 1:
            context.set_trailing_metadata([("grpc-retry-pushback-ms", "700")])
        context.abort(grpc.StatusCode.UNAVAILABLE, "not yet")
    if request[2:] == b"refuse":
        context.set_trailing_metadata([("grpc-retry-pushback-ms", "-1")])
        context.abort(grpc.StatusCode.UNAVAILABLE, f"attempt {attempt}")
    return SERVING


def watch(_request, context):
    context.add_callback(lambda: print("cancelled"))
    while context.is_active():
        yield SERVING
        time.sleep(0.05)


methods = {
    "Check": grpc.unary_unary_rpc_method_handler(check),
    "Watch": grpc.unary_stream_rpc_method_handler(watch),
}
service = grpc.method_handlers_generic_handler("grpc.health.v1.Health", methods)
server = grpc.server(ThreadPoolExecutor(8), handlers=[service])
port = server.add_insecure_port("127.0.0.1:0")
server.start()
print(port)
server.wait_for_termination()
