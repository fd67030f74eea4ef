// node client.js SCENARIO URL: runs one scenario with node-postgres, and prints what it saw as JSON.
const { Client, Pool } = require("pg");
const Cursor = require("pg-cursor");

const rows = async (client, ...query) => (await client.query(...query)).rows;
const failure = (promise) =>
  promise.then(
    () => null,
    ({ code, severity, message }) => ({ code, severity, message }),
  );

const scenarios = {
  async read(client, connectionString) {
    const seen = {};
    seen.simple = await rows(client, "SELECT id, name FROM users ORDER BY id");
    seen.several = (await client.query("SELECT 1 AS a; SELECT 2 AS b")).map((each) => each.rows);
    seen.types = await rows(client, "SELECT $1::jsonb AS j, $2::int[] AS a, $3::bytea AS b", [
      { key: "välue" },
      [1, null],
      Buffer.from([0, 255]),
    ]);
    seen.named = [];
    for (const id of [1, 2, 3]) {
      const query = { name: "item", text: "SELECT item FROM orders WHERE id = $1", values: [id] };
      seen.named.push((await rows(client, query))[0].item);
    }
    seen.error = await failure(client.query("SELECT missing FROM orders WHERE id = $1", [1]));

    const pool = new Pool({ connectionString, max: 3 });
    const totals = [1, 2, 3, 1, 2, 3].map((id) =>
      rows(pool, "SELECT total FROM orders WHERE id = $1", [id]),
    );
    seen.pooled = (await Promise.all(totals)).map(([{ total }]) => total);
    await pool.end();
    return seen;
  },

  async cursors(client) {
    const text = "SELECT n FROM orders, generate_series(1, $1::int) n";
    const batches = [];
    const whole = client.query(new Cursor(text, [100]));
    for (let batch; (batch = await whole.read(128)).length; ) batches.push(batch.length);

    await client.query("BEGIN");
    const abandoned = client.query(new Cursor(text, [1000]));
    batches.push((await abandoned.read(5)).length);
    await abandoned.close();
    await client.query("COMMIT");
    return { batches, after: await rows(client, "SELECT count(*)::int FROM orders") };
  },

  async write(client) {
    const insert = "INSERT INTO orders (user_id, item, total) VALUES ($1, $2, $3) RETURNING id";
    const ids = [];
    for (const end of ["COMMIT", "ROLLBACK"]) {
      await client.query("BEGIN");
      ids.push((await rows(client, insert, [2, end.toLowerCase(), 1]))[0].id);
      await client.query(end);
    }
    const notified = new Promise((resolve) => client.once("notification", resolve));
    await client.query("LISTEN news");
    await client.query("NOTIFY news, 'sold'");
    return {
      ids,
      violation: await failure(client.query(insert, [99, "nobody's", 1])),
      items: (await rows(client, "SELECT item FROM orders ORDER BY id")).map(({ item }) => item),
      payload: (await notified).payload,
    };
  },

  async denied(client) {
    const text = "DELETE FROM secrets WHERE id = $1 RETURNING id";
    const errors = [
      await failure(client.query("DELETE FROM secrets")),
      await failure(client.query(text, [1])),
      await failure(client.query({ name: "purge", text, values: [1] })),
      await failure(client.query({ name: "purge", text, values: [1] })),
      await failure(client.query(new Cursor(text, [1])).read(1)),
    ];
    return { errors, after: await rows(client, "SELECT count(*)::int FROM orders") };
  },
};

async function main(name, connectionString) {
  const client = new Client({ connectionString });
  await client.connect();
  console.log(JSON.stringify(await scenarios[name](client, connectionString)));
  await client.end();
}

main(...process.argv.slice(2));
