"""Exports twenty spans for each line of input. The OTEL_EXPORTER_OTLP_* variables say where to."""

import sys

from opentelemetry.exporter.otlp.proto.grpc.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor

provider = TracerProvider()
provider.add_span_processor(SimpleSpanProcessor(OTLPSpanExporter()))
for batch, _ in enumerate(sys.stdin):
    for number in range(20 * batch, 20 * batch + 20):
        provider.get_tracer("test").start_span(f"span-{number};").end()
    print(f"exported batch {batch}")
