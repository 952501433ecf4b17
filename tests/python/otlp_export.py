"""Exports one span with the OpenTelemetry SDK, and prints the result.

Usage: otlp_export.py ADDRESS SECONDS
"""

import sys

from opentelemetry.exporter.otlp.proto.grpc.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.trace import TracerProvider

span = TracerProvider().get_tracer("test").start_span("checkout")
span.end()
exporter = OTLPSpanExporter(endpoint=sys.argv[1], insecure=True, timeout=float(sys.argv[2]))
print(exporter.export([span]).name)
