// Usage: node call.js PACKAGE RELAY MINT STORE_FILE
// Makes a GET and a POST with the oblivious-fetch in the folder PACKAGE, and prints their statuses.
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";

const [folder, relay, mint, file] = process.argv.slice(2);
const { obliviousFetch } = createRequire(`${folder}/`)("oblivious-fetch");
const store = new Map(existsSync(file) ? JSON.parse(readFileSync(file, "utf8")) : []);

const sealed = obliviousFetch({ relay, store });
await sealed.trust(mint);
writeFileSync(file, JSON.stringify([...store]));
const post = { method: "POST", headers: { "content-type": "application/json" }, body: '{"Ys":[]}' };
console.log((await sealed(`${mint}/v1/keysets`)).status);
console.log((await sealed(`${mint}/v1/checkstate`, post)).status);
