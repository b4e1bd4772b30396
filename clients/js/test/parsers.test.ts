// Property tests of all that reads another party's bytes. SEED=2 tries other inputs.

import assert from "node:assert/strict";
import { test } from "node:test";

import { hexToBytes } from "@noble/hashes/utils.js";
import fc from "fast-check";

import { decodeResponse, encodeRequest } from "../src/binary-http.js";
import { signedUntil } from "../src/identity.js";
import { ObliviousFetchError } from "../src/index.js";
import { decodeText, joinMembers, splitMembers } from "../src/json.js";
import { usableKeys } from "../src/key-configs.js";
import { cleanInfo, ohttpEntry } from "../src/mint-info.js";
import { listsCashu } from "../src/purposes.js";
import { decodeRequest, encodeResponse } from "./gateway.js";
import { vectors } from "./vectors.js";

fc.configureGlobal({ seed: Number(process.env.SEED ?? 1), numRuns: 1000 });

const CASHU = "Cashu 2253f530-151f-4800-a58e-c852a8dc8cff";
const word = fc.stringMatching(/^[a-z]{1,12}$/);
const text = fc.string({ unit: "binary" });
const object = fc.dictionary(text, fc.jsonValue({ stringUnit: "binary" }));
const reply = fc.record({
  status: fc.integer({ min: 200, max: 599 }),
  fields: fc.dictionary(word, word),
  body: fc.string({ minLength: 1 }),
});

/** One of `samples`, with a few bytes replaced, added or dropped. */
function damaged(samples: string[]): fc.Arbitrary<Uint8Array> {
  const edit = fc.tuple(fc.nat(), fc.nat(3), fc.uint8Array({ maxLength: 3 }));
  const edits = fc.array(edit, { minLength: 1, maxLength: 3 });
  return fc.tuple(fc.constantFrom(...samples), edits).map(([sample, changes]) => {
    const bytes = [...hexToBytes(sample)];
    for (const [at, dropped, added] of changes) {
      bytes.splice(at % (bytes.length + 1), dropped, ...added);
    }
    return Uint8Array.from(bytes);
  });
}

/** What `read` returns, or nothing if it throws our error. Any other error fails the test. */
function unlessRefused<Value>(read: () => Value): Value | undefined {
  try {
    return read();
  } catch (error) {
    assert.ok(error instanceof ObliviousFetchError, String(error));
    return undefined;
  }
}

test("a request of any size is read back as it was", () => {
  const nearBoundary = fc.constantFrom(0, 60, 16_380, 70_000);
  const property = fc.property(word, nearBoundary, fc.nat(8), (path, length, more) => {
    const body = "x".repeat(length + more);
    const url = new URL(`https://mint.example/v1/${path}`);
    const request = { method: "POST", url, headers: new Headers(), body: Buffer.from(body) };
    const read = decodeRequest(encodeRequest(request, 0));
    assert.deepEqual([read.path, read.body], [`/v1/${path}`, body]);
  });
  fc.assert(property);
});

test("a response is read back as it was, whatever its padding", () => {
  const property = fc.property(reply, fc.nat(40), (written, padding) => {
    const read = decodeResponse(Buffer.concat([encodeResponse(written), Buffer.alloc(padding)]));
    assert.ok(read);
    assert.deepEqual([read.status, decodeText(read.body)], [written.status, written.body]);
    assert.deepEqual(new Map(read.headers), new Map(Object.entries(written.fields)));
  });
  fc.assert(property);
});

test("a response that is cut never gives part of a body", () => {
  const property = fc.property(reply, fc.nat(), (written, at) => {
    const message = encodeResponse(written);
    const read = decodeResponse(message.subarray(0, at % message.length));
    assert.ok(["", written.body].includes(decodeText(read?.body ?? new Uint8Array())));
  });
  fc.assert(property);
});

test("a damaged response is refused, or fits a Response", () => {
  const samples = vectors.responses.map(({ message }) => message);
  const property = fc.property(damaged(samples), (message) => {
    const read = decodeResponse(message);
    if (!read) return;
    assert.equal(new Response(null, read).status, read.status);
    assert.ok(read.body.length < message.length);
  });
  fc.assert(property, { numRuns: 10_000 });
});

test("a response with too many fields, or too long a one, is refused", () => {
  const many = (count: number) =>
    Object.fromEntries(Array.from({ length: count }, (_, index) => [`f${index}`, "v"]));
  assert.ok(decodeResponse(encodeResponse({ fields: many(100) })));
  assert.equal(decodeResponse(encodeResponse({ fields: many(101) })), undefined);
  assert.equal(decodeResponse(encodeResponse({ fields: { f: "v".repeat(70_000) } })), undefined);
});

test("the first usable key is found behind keys of other kinds", () => {
  const [first, second] = vectors.identity.key_configs.map((config) => hexToBytes(config));
  assert.ok(first && second);
  const other = fc.uint8Array({ minLength: 40, maxLength: 2000, size: "max" });
  const property = fc.property(fc.array(other, { maxLength: 3 }), (others) => {
    const configs = [...others.map((config) => config.fill(0x41, 1, 3)), first, second];
    const list = configs.flatMap((config) => [config.length >> 8, config.length, ...config]);
    const digests = usableKeys(Uint8Array.from(list)).map((key) => key.digest);
    assert.deepEqual(digests, vectors.identity.entry.keys);
  });
  fc.assert(property, { numRuns: 200 });
});

test("damaged keys are refused, or are whole keys", () => {
  const [first, second] = vectors.identity.key_configs;
  const property = fc.property(damaged([first, `002d${first}002d${second}`]), (published) => {
    for (const key of unlessRefused(() => usableKeys(published)) ?? []) {
      assert.equal(key.publicKey.length, 32);
    }
  });
  fc.assert(property, { numRuns: 10_000 });
});

test("the Cashu purpose is found in each framing, and only when it is listed", () => {
  const purpose = fc.oneof(word, fc.constantFrom(CASHU, CASHU.toUpperCase(), `x*${CASHU}`));
  const property = fc.property(fc.array(purpose, { maxLength: 4 }), (purposes) => {
    const list = purposes.flatMap((entry) => [entry.length, ...Buffer.from(entry)]);
    const expected = purposes.some((entry) => entry.toLowerCase() === CASHU.toLowerCase());
    for (const prefix of [[], [0, purposes.length], [0, list.length]]) {
      assert.equal(listsCashu(Uint8Array.from([...prefix, ...list])), expected);
    }
  });
  fc.assert(property);
});

test("a damaged list of purposes counts only if it still holds the purpose", () => {
  const list = Buffer.from(`*${CASHU}`).toString("hex");
  const property = fc.property(damaged([list, `0001${list}`]), (body) => {
    const holdsIt = decodeText(body).toLowerCase().includes(`*${CASHU.toLowerCase()}`);
    assert.ok(holdsIt || !listsCashu(body));
  });
  fc.assert(property);
});

test("any JSON object is split and joined to what it was", () => {
  const property = fc.property(object, fc.nat(2), (value, indent) => {
    const written = JSON.stringify(value, null, indent);
    assert.deepEqual(JSON.parse(joinMembers(splitMembers(written))), JSON.parse(written));
  });
  fc.assert(property);
});

test("the info loses its WebSocket and icon however they are spelt, and keeps its numbers", () => {
  const info = String.raw`{"icon_url":1,"icon\u005furl":2,"nuts":{"17":{}},
    "nuts":{"\u00317":{},"4":{"max":18446744073709551615}},"motd":"\"17\":"}`;
  const expected = String.raw`{"nuts":{"4":{"max":18446744073709551615}},"motd":"\"17\":"}`;
  assert.equal(cleanInfo(info, {}), expected);
});

test("a damaged info is refused, or has no icon and passes only with the signed members", () => {
  const { entry } = vectors.identity;
  const info = JSON.stringify({ icon_url: "x", nuts: { 17: {}, 26: entry } });
  const property = fc.property(damaged([Buffer.from(info).toString("hex")]), (bytes) => {
    const written = decodeText(bytes);
    assert.doesNotMatch(unlessRefused(() => cleanInfo(written, {})) ?? "", /"icon_url":/);
    const read = unlessRefused(() => ohttpEntry(written)) ?? {};
    if (unlessRefused(() => signedUntil(read, entry.identity, entry.keys[0] ?? "", 0))) {
      assert.deepEqual([read.keys, read.expires], [entry.keys, entry.expires]);
    }
  });
  fc.assert(property);
});

test("an entry whose members are of any type is refused", () => {
  const { entry } = vectors.identity;
  const member = fc.constantFrom("identity", "keys", "expires", "signature");
  const property = fc.property(member, fc.jsonValue(), (name, value) => {
    const changed = { ...entry, [name]: value };
    const check = () => signedUntil(changed, entry.identity, entry.keys[0] ?? "", 0);
    assert.throws(check, ObliviousFetchError);
  });
  fc.assert(property, { numRuns: 300 });
});
