"""api.example.com, for the manual's examples. It accepts everything."""

import ssl
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Accept(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.send_response(204)
        self.end_headers()

    do_HEAD = do_GET = do_POST


server = ThreadingHTTPServer(("127.0.0.1", 443), Accept)
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain("api/certs/server.pem", "api/certs/server.key")
server.socket = tls.wrap_socket(server.socket, server_side=True)
print("the cloud is listening on 443")
server.serve_forever()
