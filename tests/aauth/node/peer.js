// Signs or verifies with @hellocoop/httpsig: one JSON job on each line in, one answer out.
const library = require(process.argv[2]);

async function sign({ method, url, headers, body, jwk, scheme, id, kid, token }) {
  const signatureKey = { type: scheme, id, kid, dwk: "aauth-agent.json", jwt: token };
  const components = ["@method", "@authority", "@path", "signature-key"];
  if (new URL(url).search) components.push("@query");
  if (body) components.push("content-type", "content-digest");
  const options = { method, headers, body: body ?? undefined, components, dryRun: true };
  const signed = await library.fetch(url, { ...options, signingKey: jwk, signatureKey });
  return Object.fromEntries(signed.headers);
}

async function verify({ method, url, headers, body }) {
  const { host, pathname, search } = new URL(url);
  // It takes `query` as the value of @query, so with its mark it follows RFC 9421.
  const request = { method, authority: host, path: pathname, query: search, headers };
  return (await library.verify({ ...request, body: body ?? undefined })).verified;
}

(async () => {
  for await (const line of require("node:readline").createInterface(process.stdin)) {
    const { action, ...job } = JSON.parse(line);
    console.log(JSON.stringify(await { sign, verify }[action](job)));
  }
})();
