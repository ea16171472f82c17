// An issuer of Privacy Pass tokens and its client, from @cloudflare/privacypass-ts. It reads one JSON job from its
// argument. Without a challenge it makes a key, and prints that with its directory. With one it prints Authorization
// values, a line each.

const { webcrypto } = require("node:crypto");
globalThis.crypto ??= webcrypto;

const ALGORITHM = { name: "RSA-PSS", hash: "SHA-384" };

async function main(job) {
  const library = await import(`${process.env.NODE_PATH}/@cloudflare/privacypass-ts/lib/src/index.js`);
  const { AuthorizationHeader, WWWAuthenticateHeader, publicVerif } = library;
  const { BlindRSAMode, Client, Issuer, getPublicKeyBytes } = publicVerif;
  if (!job.challenge) {
    const size = { modulusLength: 2048, publicExponent: Uint8Array.from([1, 0, 1]) };
    const { privateKey, publicKey } = await Issuer.generateKey(BlindRSAMode.PSS, size);
    const tokenKey = Buffer.from(await getPublicKeyBytes(publicKey)).toString("base64url");
    const listed = { "token-type": 2, "token-key": tokenKey };
    return console.log(JSON.stringify({ jwk: await crypto.subtle.exportKey("jwk", privateKey), listed }));
  }
  const { kty, n, e } = job.jwk;
  const privateKey = await crypto.subtle.importKey("jwk", job.jwk, ALGORITHM, true, ["sign"]);
  const publicKey = await crypto.subtle.importKey("jwk", { kty, n, e }, ALGORITHM, true, ["verify"]);
  const offers = WWWAuthenticateHeader.parse(job.challenge);
  const { challenge, tokenKey } = offers.find((offer) => offer.challenge.issuerName === job.issuer);
  const issuer = new Issuer(BlindRSAMode.PSS, job.issuer, privateKey, publicKey, { supportsRSARAW: false });
  for (let made = 0; made < job.count; made++) {
    const client = new Client(BlindRSAMode.PSS);
    const request = await client.createTokenRequest(challenge, job.own_key ? await getPublicKeyBytes(publicKey) : tokenKey);
    console.log(new AuthorizationHeader(await client.finalize(await issuer.issue(request))).toString());
  }
}

main(JSON.parse(process.argv[2]));
