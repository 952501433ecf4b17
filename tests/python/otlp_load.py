"""Exports 12,500 spans from each of 8 clients, half of them with gzip.

Usage: otlp_load.py ADDRESS

It prints the names of the spans whose export succeeded.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

from grpc import Compression
from opentelemetry.exporter.otlp.proto.grpc.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.trace import TracerProvider


def run(client):
    compression = Compression.Gzip if client % 2 else Compression.NoCompression
    exporter = OTLPSpanExporter(endpoint=sys.argv[1], insecure=True, timeout=30, compression=compression)
    tracer, confirmed = TracerProvider().get_tracer("test"), []
    for batch in range(50):
        spans = [tracer.start_span(f"{client}-{batch}-{number}") for number in range(250)]
        for span in spans:
            span.end()
        if exporter.export(spans).name == "SUCCESS":
            confirmed += [span.name for span in spans]
    return confirmed


with ThreadPoolExecutor(8) as pool:
    for names in pool.map(run, range(8)):
        print("\n".join(names))
