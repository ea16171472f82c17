// A site that answers with [parser, host, path] for each way in which Node programs read a request.

const http = require("node:http");
const { posix } = require("node:path");
const url = require("node:url");

const parsers = {
  "new URL(target, base)": (target, host) => new URL(target, `http://${host}`),
  "new URL(base + target)": (target, host) => new URL(`http://${host}${target}`),
  "url.parse": (target) => url.parse(target),
  "split at ?": (target) => ({ pathname: target.split("?")[0] }),
};

function readings(request) {
  const found = [];
  for (const [name, parse] of Object.entries(parsers)) {
    try {
      const { hostname, pathname } = parse(request.url, request.headers.host);
      const report = (how, path) => found.push([`Node's ${name}${how}`, hostname ?? "", path ?? ""]);
      // A router takes the path as it is or decoded, and a static server also normalizes it.
      report("", pathname);
      const decoded = decodeURIComponent(pathname ?? "");
      report(", decoded", decoded);
      report(", decoded and normalized", posix.normalize(decoded));
    } catch {
      // A program that reads the request in this way refuses it.
    }
  }
  return found;
}

const server = http.createServer((request, response) => response.end(JSON.stringify(readings(request))));
server.keepAliveTimeout = 0;
server.listen(0, "127.0.0.1", () => console.log(`listening on 127.0.0.1:${server.address().port}`));
