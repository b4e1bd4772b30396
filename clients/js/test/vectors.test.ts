import assert from "node:assert/strict";
import { test } from "node:test";

import { bytesToHex, hexToBytes } from "@noble/hashes/utils.js";

import { decodeResponse, encodeRequest, pad } from "../src/binary-http.js";
import { toRequest } from "../src/fetch-types.js";
import { signedUntil } from "../src/identity.js";
import { decodeText } from "../src/json.js";
import { usableKeys } from "../src/key-configs.js";
import { mintOf } from "../src/urls.js";
import { vectors } from "./vectors.js";

const { entry, key_configs: configs, uncovered_key_config: uncovered } = vectors.identity;
const digestOf = (config: string) => usableKeys(hexToBytes(config))[0].digest;

for (const { method, url, headers, body, now, message } of vectors.requests) {
  test(`${method} ${url} is the same bytes as from wrap`, async () => {
    const request = await toRequest(url, { method, headers, body: body || null });
    assert.equal(bytesToHex(encodeRequest(request, now * 1000)), message);
  });
}

for (const [length, padded] of vectors.padding) {
  test(`${length} bytes are padded with zeros to ${padded}`, () => {
    const expected = new Uint8Array(padded).fill(7, 0, length);
    assert.deepEqual(pad(new Uint8Array(length).fill(7)), expected);
  });
}

for (const { name, message, status, body } of vectors.responses) {
  test(`a response: ${name}`, () => {
    const response = decodeResponse(hexToBytes(message));
    assert.equal(response?.status ?? null, status);
    assert.equal(response && decodeText(response.body), body);
  });
}

for (const [url, mint] of vectors.mints) {
  test(`the mint of ${url}`, () => {
    assert.equal(mintOf(new URL(url)) ?? null, mint);
  });
}

test("the signature covers its two keys until it expires, and no other key", () => {
  const expires = entry.expires * 1000;
  const check = (config: string, now: number) =>
    signedUntil(entry, entry.identity, digestOf(config), now);
  for (const config of configs) assert.equal(check(config, expires - 1), expires);
  assert.throws(() => check(configs[0], expires), { code: "unsigned-key" });
  assert.throws(() => check(uncovered, 0), { code: "unsigned-key" });
});

test("the statement covers the first of its own keys", () => {
  const { statement } = vectors.identity;
  const digest = digestOf(statement.key_configs);
  assert.equal(signedUntil(statement, entry.identity, digest, 0), entry.expires * 1000);
});

test("a signature does not survive a change to what it covers", () => {
  const changes = [
    { expires: entry.expires + 1 },
    { expires: -1 },
    { expires: 1e300 },
    { keys: [...entry.keys].reverse() },
    { keys: [...entry.keys, digestOf(uncovered)] },
    { signature: "00".repeat(64) },
    { signature: "no" },
    { signature: undefined },
  ];
  for (const change of changes) {
    const check = () =>
      signedUntil({ ...entry, ...change }, entry.identity, digestOf(configs[0]), 0);
    assert.throws(check, { code: "unsigned-key" }, JSON.stringify(change));
  }
});

test("a weak identity, under which anyone could sign, vouches for nothing", () => {
  const identity = "01".padEnd(64, "0");
  const forged = { ...entry, identity, signature: "01".padEnd(128, "0") };
  const check = () => signedUntil(forged, identity, digestOf(configs[0]), 0);
  assert.throws(check, { code: "unsigned-key" });
});
