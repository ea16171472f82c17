// Signs a request for https://site.example/ with a library from npm and a new key. It reads one JSON job from its
// argument, and prints the key's directory and then the header lines.

const nodeCrypto = require("node:crypto");
globalThis.crypto ??= nodeCrypto.webcrypto;

const SITE = "https://site.example/";
const KEY_TYPES = {
  ed25519: ["ed25519"],
  "ecdsa-p256-sha256": ["ec", { namedCurve: "P-256" }],
  "rsa-pss-sha512": ["rsa", { modulusLength: 2048 }],
};
const times = { created: new Date(), expires: new Date(Date.now() + 300_000) };

const LIBRARIES = {
  async "web-bot-auth"(job, key) {
    const { signatureHeaders } = require("web-bot-auth");
    const signer = await require("web-bot-auth/crypto").signerFromJWK(key.export({ format: "jwk" }));
    const headers = { "Signature-Agent": `${job.member ? "sig1=" : ""}"${job.directory}"` };
    const agent = job.member ? { name: "signature-agent", parameters: new Map([["key", "sig1"]]) } : "signature-agent";
    const components = ["@authority", agent, ...(job.query ? ["@query"] : [])];
    return { ...headers, ...(await signatureHeaders(new Request(SITE, { headers }), signer, { ...times, components })) };
  },

  async "http-message-signatures"(job, key, thumbprint) {
    const { createSigner, httpbis } = require("http-message-signatures");
    const signer = createSigner(key, job.algorithm, thumbprint);
    if (job.algorithm === "rsa-pss-sha512" && job.salt) {
      const padding = nodeCrypto.constants.RSA_PKCS1_PSS_PADDING;
      signer.sign = async (base) => nodeCrypto.sign("sha512", base, { key, padding, saltLength: job.salt });
    }
    const config = {
      key: signer,
      name: "sig1",
      fields: ["@authority", "@method", "@query", 'signature-agent;key="sig1"'],
      params: ["created", "expires", "keyid", "alg", "tag"],
      paramValues: { ...times, tag: "web-bot-auth" },
    };
    const request = { method: "GET", url: SITE, headers: { "Signature-Agent": `sig1="${job.directory}"` } };
    return (await httpbis.signMessage(config, request)).headers;
  },

  // It names a host of its own choice, which here is one that cannot exist.
  vestauth(job, key) {
    const headers = require(`${process.env.NODE_PATH}/vestauth/src/lib/helpers/headers.js`);
    const jwk = JSON.stringify(key.export({ format: "jwk" }));
    return headers("GET", SITE, "agent", jwk, "web-bot-auth", null, "vestauth.invalid");
  },
};

async function main(job) {
  const { publicKey, privateKey } = nodeCrypto.generateKeyPairSync(...KEY_TYPES[job.algorithm ?? "ed25519"]);
  const jwk = publicKey.export({ format: "jwk" });
  const hash = nodeCrypto.createHash("sha256").update(JSON.stringify(jwk, Object.keys(jwk).sort()));
  const headers = await LIBRARIES[job.library](job, privateKey, hash.digest("base64url"));
  console.log(JSON.stringify({ keys: [jwk] }));
  for (const [name, value] of Object.entries(headers)) {
    console.log(`${name}: ${value}`);
  }
}

main(JSON.parse(process.argv[2]));
