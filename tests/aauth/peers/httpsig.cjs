// Drives @hellocoop/httpsig: `httpsig.cjs MODULE sign|verify`, with JSON in and out.
const httpsig = require(process.argv[2]);
const job = JSON.parse(require("node:fs").readFileSync(0, "utf8"));
const request = { method: job.method, headers: job.headers, body: job.body ?? undefined };

async function sign() {
  const { headers } = await httpsig.fetch(job.url, {
    ...request,
    signingKey: job.jwk,
    signatureKey: { type: job.scheme.replace("-", "_"), ...job.parameters },
    dryRun: true,
  });
  return Object.fromEntries(headers);
}

async function verify() {
  // It takes the value of `@query` from its caller, so here that has its question mark.
  const { host, pathname, search } = new URL(job.url);
  const target = { authority: host, path: pathname, query: search || undefined };
  return (await httpsig.verify({ ...request, ...target })).verified;
}

({ sign, verify })[process.argv[3]]().then((result) => console.log(JSON.stringify(result)));
