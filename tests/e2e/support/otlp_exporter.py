"""Usage: grpc | http. Exports twenty spans for each line of input. The OTEL_EXPORTER_OTLP_* variables say where to."""

import sys
from importlib import import_module

from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor

exporter = import_module(f"opentelemetry.exporter.otlp.proto.{sys.argv[1]}.trace_exporter").OTLPSpanExporter()
provider = TracerProvider()
provider.add_span_processor(SimpleSpanProcessor(exporter))
for batch, _ in enumerate(sys.stdin):
    for number in range(20 * batch, 20 * batch + 20):
        provider.get_tracer("test").start_span(f"span-{number};").end()
    print(f"exported batch {batch}")
