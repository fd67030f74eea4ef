// Fetches a URL with Node's own fetch, through an initiator: only the base URL changes.
//
//   node get.mjs --on-behalf-of user:alice http://127.0.0.1:8888/v1/memories

import { parseArgs } from "node:util";

const { values, positionals } = parseArgs({
  options: { backend: { type: "string" }, "on-behalf-of": { type: "string" } },
  allowPositionals: true,
});

const headers = { "Gatepass-Timeout-Ms": "30000" };
for (const [choice, value] of Object.entries(values)) {
  headers[`Gatepass-${choice}`] = encodeURIComponent(value);
}

// A redirect may lead away from the initiator, and would take the choices with it.
const response = await fetch(positionals[0], { headers, redirect: "manual" });
const reason = response.headers.get("Gatepass-Reason");
if (reason) {
  console.error(`refused: ${response.status} ${reason}`);
  process.exit(1);
}
for await (const chunk of response.body ?? []) {
  process.stdout.write(chunk);
}
