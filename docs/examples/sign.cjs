// Prints the Web Bot Auth headers for one request: node sign.cjs KEY_FILE DIRECTORY_URL URL

const crypto = require("node:crypto");
const fs = require("node:fs");

function sign({ crv, kty, x, d }, directory, url) {
  const key = crypto.createPrivateKey({ key: { crv, kty, x, d }, format: "jwk" });
  const thumbprint = crypto.createHash("sha256").update(JSON.stringify({ crv, kty, x })).digest("base64url");
  const now = Math.floor(Date.now() / 1000);
  const nonce = crypto.randomBytes(64).toString("base64");
  const parameters =
    `("@authority" "signature-agent";key="sig1");created=${now};expires=${now + 60}` +
    `;keyid="${thumbprint}";alg="ed25519";nonce="${nonce}";tag="web-bot-auth"`;
  const base = [
    `"@authority": ${new URL(url).host}`,
    `"signature-agent";key="sig1": "${directory}"`,
    `"@signature-params": ${parameters}`,
  ].join("\n");
  return {
    "Signature-Agent": `sig1="${directory}"`,
    "Signature-Input": `sig1=${parameters}`,
    Signature: `sig1=:${crypto.sign(null, Buffer.from(base), key).toString("base64")}:`,
  };
}

module.exports = { sign };

if (require.main === module) {
  const [file, directory, url] = process.argv.slice(2);
  for (const [name, value] of Object.entries(sign(JSON.parse(fs.readFileSync(file)), directory, url))) {
    console.log(`${name}: ${value}`);
  }
}
