// A site that sends 102, 103 and a trailer that it has not announced. With the argument `h2c` it speaks HTTP/2.
const isHttp2 = process.argv[2] === 'h2c';
const server = require(isHttp2 ? 'node:http2' : 'node:http').createServer((request, response) => {
  if (isHttp2) {
    response.stream.additionalHeaders({ ':status': 102 });
  } else {
    response.writeProcessing();
  }
  response.writeEarlyHints({ link: '</a.css>; rel=preload' });
  response.write('ok');
  response.addTrailers({ checksum: '7' });
  response.end();
});
server.listen(0, '127.0.0.1', () => console.log(`listening on 127.0.0.1:${server.address().port}`));
