"""Calls the health service with grpcio under a service config, and prints each call's status code.

Usage: grpc_service_config.py ADDRESS JSON SCRIPT...

Each script is sent as the name of the service to check.
"""

import sys

import grpc

address, config, *scripts = sys.argv[1:]
with grpc.insecure_channel(address, options=[("grpc.service_config", config)]) as channel:
    for script in scripts:
        try:
            channel.unary_unary("/grpc.health.v1.Health/Check")(bytes([10, len(script)]) + script.encode())
            print(0)
        except grpc.RpcError as error:
            print(error.code().value[0])
