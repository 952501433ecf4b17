"""Calls the health service with grpcio under a service config, and prints each call's status code.

Usage: grpc_service_config.py ADDRESS JSON SCRIPT...

Each script is sent as the name of the service to check. One that starts with a word and a colon is for the
service of that name. The script `connect` makes no call, and waits for a connection.
"""

import sys

import grpc

address, config, *scripts = sys.argv[1:]
with grpc.insecure_channel(address, options=[("grpc.service_config", config)]) as channel:
    for script in scripts:
        if script == "connect":
            grpc.channel_ready_future(channel).result(timeout=60)
            continue
        try:
            service = script.rpartition(":")[0] or "grpc.health.v1.Health"
            channel.unary_unary(f"/{service}/Check")(bytes([10, len(script)]) + script.encode())
            print(0, flush=True)
        except grpc.RpcError as error:
            print(error.code().value[0], flush=True)
