"""An OTLP/gRPC receiver on the port given, which prints each span's name."""

import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as messages
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as service


class Traces(service.TraceServiceServicer):
    def Export(self, request, context):
        print("a request")
        for resource in request.resource_spans:
            for scope in resource.scope_spans:
                for span in scope.spans:
                    print(span.name)
        return messages.ExportTraceServiceResponse()


server = grpc.server(ThreadPoolExecutor(1))
service.add_TraceServiceServicer_to_server(Traces(), server)
server.add_insecure_port(f"127.0.0.1:{sys.argv[1]}")
server.start()
print("listening")
server.wait_for_termination()
