// Signs and verifies with npm's web-bot-auth. It reads one JSON job from its argument.

globalThis.crypto ??= require("node:crypto").webcrypto;
const { signatureHeaders, verify } = require("web-bot-auth");
const { signerFromJWK, verifierFromJWK } = require("web-bot-auth/crypto");

async function main(job) {
  const request = new Request(job.url, { method: job.method, headers: job.headers });
  const { kty, crv, x, d } = job.jwk;
  if (job.do === "verify") {
    return verify(request, await verifierFromJWK({ kty, crv, x }));
  }
  const times = { created: new Date(), expires: new Date(Date.now() + 300_000) };
  const signed = await signatureHeaders(request, await signerFromJWK({ kty, crv, x, d }), times);
  for (const [name, value] of Object.entries({ ...job.headers, ...signed })) {
    console.log(`${name}: ${value}`);
  }
}

main(JSON.parse(process.argv[2]));
