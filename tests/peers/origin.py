"""A site that answers with [parser, host, path] for each way in which Python's standard library reads a request."""

import json
import posixpath
from http.server import BaseHTTPRequestHandler, SimpleHTTPRequestHandler
from socketserver import ThreadingTCPServer
from urllib.parse import unquote, urlsplit
from wsgiref.simple_server import WSGIRequestHandler


def static_server(request):
    return "", SimpleHTTPRequestHandler.translate_path(request, request.path)


def split_and_normalized(request):
    # http.server merges the leading slashes in `path`, which other servers leave to the program.
    parts = urlsplit(request.requestline.split()[1])
    return parts.hostname, posixpath.normpath(unquote(parts.path))


def wsgi(request):
    environ = WSGIRequestHandler.get_environ(request)
    return urlsplit("//" + environ["HTTP_HOST"]).hostname, environ["PATH_INFO"]


PARSERS = {
    "translate_path": static_server,
    "urlsplit, unquote and normpath": split_and_normalized,
    "wsgiref": wsgi,
}


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    # With this root, translate_path gives the path within the site. No file is opened.
    directory = "/"

    def do_GET(self):
        readings = []
        for name, parse in PARSERS.items():
            try:
                host, path = parse(self)
            except ValueError:
                # A program that reads the request in this way refuses it.
                continue
            readings.append([f"Python's {name}", host or "", path])
        body = json.dumps(readings).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Server(ThreadingTCPServer):
    base_environ = {}


with Server(("127.0.0.1", 0), Handler) as server:
    print(f"listening on 127.0.0.1:{server.server_address[1]}", flush=True)
    server.serve_forever()
