// Usage: node flood.js PACKAGE MINT SEALED_URL COUNT
// One client posts COUNT large restores to SEALED_URL, which is a relay's route or a gateway.
// Meanwhile a newcomer and a wallet with no OHTTP each make three calls. It prints how those went.
import { AsyncLocalStorage } from "node:async_hooks";
import { randomBytes } from "node:crypto";
import { createRequire } from "node:module";

const [folder, mint, sealedUrl, count] = process.argv.slice(2);
const { obliviousFetch } = createRequire(`${folder}/`)("oblivious-fetch");
const direct = globalThis.fetch;

// Each caller has an address, as a front would name it.
const address = new AsyncLocalStorage();
globalThis.fetch = (url, options) => {
  const headers = { ...options.headers, "x-forwarded-for": address.getStore() };
  return direct(sealedUrl + new URL(url).search, { ...options, headers });
};
const { identity } = await (await direct(`${sealedUrl}?signed_keys`)).json();
const sealed = obliviousFetch({ relay: "https://relay.invalid", identities: { [mint]: identity } });

const { keysets } = await (await direct(`${mint}/v1/keysets`)).json();
const output = () => ({ amount: 1, id: keysets[0].id, B_: `02${randomBytes(32).toString("hex")}` });
const restore = (outputs) => ({
  method: "POST",
  headers: { "content-type": "application/json" },
  body: JSON.stringify({ outputs: Array.from({ length: outputs }, output) }),
});
const statusOf = (asking) => asking.then(({ status }) => status, ({ status, code }) => status ?? code);

const large = restore(1000);
const flood = [];
const statuses = {};
for (let sent = 0; sent < count; sent++) {
  const asking = address.run("198.51.100.1", () => sealed(`${mint}/v1/restore`, large));
  flood.push(statusOf(asking).then((status) => (statuses[status] = (statuses[status] ?? 0) + 1)));
  // This keeps within a relay's rate.
  await new Promise((resolve) => setTimeout(resolve, 20));
}

async function threeCalls(ask) {
  const calls = [];
  while (calls.length < 3) {
    const start = Date.now();
    const status = await statusOf(ask(`${mint}/v1/restore`, restore(1)));
    calls.push({ status, milliseconds: Date.now() - start, floodAnswered: statuses[200] ?? 0 });
  }
  return calls;
}
const [newcomer, plain] = await Promise.all([
  address.run("203.0.113.1", () => threeCalls(sealed)),
  threeCalls(direct),
]);
await Promise.all(flood);
console.log(JSON.stringify({ newcomer, plain, flood: statuses }));
