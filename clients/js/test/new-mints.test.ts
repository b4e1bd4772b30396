// What becomes of a mint that is neither trusted nor direct.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import type { ServerResponse } from "node:http";
import { test } from "node:test";
import { setImmediate } from "node:timers/promises";

import { type Decision, type NewMint, obliviousFetch, withoutDirectLinks } from "../src/index.js";
import { failure, listen, POST, Scene } from "./scene.js";

const refuse = (_: unknown, response: ServerResponse) => response.writeHead(403).end();
const findNoGateway = (_: unknown, response: ServerResponse) =>
  response.writeHead(502).end('{"cause":"mint_without_ohttp"}');
const beDown = (_: unknown, response: ServerResponse) => response.writeHead(502).end();

/** An `onNewMint` that notes what it is asked, before any contact with the mint. */
function deciding(scene: Scene, decision: Decision) {
  const asked: NewMint[] = [];
  const onNewMint = (mint: NewMint) => {
    asked.push(mint);
    assert.deepEqual(scene.direct, []);
    return decision;
  };
  return { asked, onNewMint };
}

test("the app is asked once however many calls wait, and 'seal' is stored", async (context) => {
  const scene = await Scene.start(context);
  const { asked, onNewMint } = deciding(scene, "seal");
  const sealed = scene.client({ onNewMint });
  assert.equal(await sealed.howReached(scene.mint), "unknown");
  await Promise.all(["info", "keys", "keysets"].map((call) => sealed(`${scene.mint}/v1/${call}`)));
  await scene.client({ onNewMint })(`${scene.mint}/v1/swap`, POST);
  assert.deepEqual([asked, scene.direct.length], [[{ mint: scene.mint, canSeal: true }], 2]);
  assert.equal(await sealed.howReached(`${scene.mint}/`), "sealed");
});

test("'direct' is stored, and sends a call as fetch would in any form", async (context) => {
  const scene = await Scene.start(context);
  scene.onKeys = refuse;
  scene.onDirect = (request, response) => request.pipe(response);
  const { asked, onNewMint } = deciding(scene, "direct");
  const url = `${scene.mint}/v1/swap`;
  const stream = { ...POST, body: new Blob(["{}"]).stream(), duplex: "half" };
  for (const call of [[url, POST], [new Request(url, POST)], [url, stream]] as const) {
    assert.equal(await (await scene.client({ onNewMint })(call[0], call[1])).text(), "{}");
    assert.equal(scene.direct.splice(0)[0]?.headers["content-type"], "application/json");
  }
  assert.deepEqual([asked, scene.relayed.length], [[{ mint: scene.mint, canSeal: false }], 1]);
  assert.equal(await scene.client().howReached(scene.mint), "direct");
});

test("'refuse' is not stored, and contacts nobody", async (context) => {
  const scene = await Scene.start(context);
  const sealed = scene.client(deciding(scene, "refuse"));
  await failure(sealed(`${scene.mint}/v1/keys`), "untrusted");
  const careless = scene.client(deciding(scene, true as unknown as Decision));
  await assert.rejects(careless(`${scene.mint}/v1/keys`), TypeError);
  assert.deepEqual([scene.direct, scene.items.size], [[], 0]);
});

test("canSeal is false only if every relay refuses, and an outage rejects", async (context) => {
  const scene = await Scene.start(context);
  const refusing = await listen(context, refuse);
  const finding = await listen(context, findNoGateway);
  const down = await listen(context, beDown);
  for (const [relay, expected] of [
    [[refusing, finding], [false]],
    [[refusing, down, scene.relay], [true]],
    [[refusing, down], []],
  ] as const) {
    const { asked, onNewMint } = deciding(scene, "refuse");
    const calling = scene.client({ relay, onNewMint })(`${scene.mint}/v1/keys`);
    await failure(calling, expected.length > 0 ? "untrusted" : "unsealed");
    assert.deepEqual(
      asked.map(({ canSeal }) => canSeal),
      expected,
    );
  }
  await failure(scene.client({ relay: refusing }).trust(scene.mint), "no-gateway");
  await failure(scene.client({ relay: down }).trust(scene.mint), "unsealed");
  assert.deepEqual(scene.direct, []);
});

test("only the app changes a stored choice", async (context) => {
  const scene = await Scene.start(context);
  await scene.readyClient();
  const { asked, onNewMint } = deciding(scene, "direct");
  const sealed = scene.client({ onNewMint });
  scene.onKeys = refuse;
  await failure(sealed(`${scene.mint}/v1/keys`), "unsealed");
  assert.deepEqual([asked, scene.direct], [[], []]);

  await sealed.allowDirect(scene.mint);
  await sealed(`${scene.mint}/v1/keys`);
  assert.deepEqual([scene.direct.length, await sealed.isTrusted(scene.mint)], [1, false]);
  scene.onKeys = undefined;
  await sealed.trust(scene.mint);
  assert.equal(await sealed.howReached(scene.mint), "sealed");
});

test("a mint that another tab has sealed meanwhile does not become direct", async (context) => {
  const scene = await Scene.start(context);
  const onNewMint = () =>
    scene
      .client()
      .trust(scene.mint)
      .then((): Decision => "direct");
  await scene.client({ onNewMint })(`${scene.mint}/v1/keys`);
  assert.deepEqual(scene.calls, ["GET /v1/keys"]);
});

test("a trust that fails after the contact does not repeat the contact", async (context) => {
  const scene = await Scene.start(context);
  scene.directStatement = { identity: "ab".repeat(32) };
  const sealed = scene.client({ onNewMint: () => "seal" });
  for (let calls = 0; calls < 3; calls++) {
    await failure(sealed(`${scene.mint}/v1/keys`), "identity-changed");
  }
  assert.equal(scene.direct.length, 2);
});

test("a mint that has shown no gateway is contacted again only by trust", async (context) => {
  const scene = await Scene.start(context);
  scene.entry = { supported: false };
  const sealed = scene.client({ onNewMint: () => "seal" });
  for (let calls = 0; calls < 3; calls++) {
    await failure(sealed(`${scene.mint}/v1/keys`), "no-gateway");
  }
  assert.equal(scene.direct.length, 1);
  scene.entry = {};
  await sealed.trust(scene.mint);
});

test("canSeal is false where the relay's gateway is of no use to the mint", async (context) => {
  const scene = await Scene.start(context);
  const honest = (await (await fetch(`${scene.relay}/?signed_keys`)).json()) as object;
  for (const [path, members, expected] of [
    ["", { mint_path: "/Bitcoin" }, false],
    ["/Other", { mint_path: "/Bitcoin" }, false],
    ["", { key_configs: `0029010016${"02".repeat(32)}000400010003` }, false],
    ["/Bitcoin", { mint_path: "/Bitcoin" }, true],
    ["/a%7eb", { mint_path: "/a~b" }, true],
  ] as const) {
    scene.onKeys = (_, response) => response.end(JSON.stringify({ ...honest, ...members }));
    const { asked, onNewMint } = deciding(scene, "refuse");
    await failure(scene.client({ onNewMint })(`${scene.mint}${path}/v1/keys`), "untrusted");
    assert.deepEqual(asked, [{ mint: scene.mint + path, canSeal: expected }]);
  }
});

test("a slow store that removes only what it has is tested by two calls at once", async (context) => {
  const scene = await Scene.start(context);
  const slowly = <T>(work: () => T) => setImmediate().then(work);
  const store = {
    getItem: (key: string) => slowly(() => scene.items.get(key)),
    setItem: (key: string, value: string) => slowly(() => scene.items.set(key, value)),
    removeItem: (key: string) => slowly(() => scene.items.delete(key) || assert.fail("ENOENT")),
  };
  const sealed = scene.client({ store, onNewMint: () => "seal" });
  await Promise.all([sealed.trust(scene.mint), sealed(`${scene.mint}/v1/swap`, POST)]);
  await sealed.forget(scene.mint);
  assert.equal(scene.items.size, 0);
});

test("relays that agree spare the contact, and never replace an identity", async (context) => {
  const scene = await Scene.start(context);
  const second = await listen(context, scene.serveRelay.bind(scene));
  const forger = await Scene.start(context);
  const agreeing = (...relay: string[]) =>
    scene.client({ relay, agreeingRelays: 2, onNewMint: () => "seal" });
  const keys = `${scene.mint}/v1/keys`;
  await failure(agreeing(forger.relay, `${forger.relay}/too`, second)(keys), "no-agreement");
  assert.equal((await agreeing(forger.relay, scene.relay, second)(keys)).status, 200);

  const stored = [...scene.items];
  scene.seed = randomBytes(32);
  const renewing = agreeing(scene.relay, second).trust(scene.mint, { renew: true });
  await failure(renewing, "identity-changed");
  assert.deepEqual([[...scene.items], scene.direct], [stored, []]);

  const relay = ["https://a.example/1", "https://a.example/2"];
  for (const agreeingRelays of [1, 2]) {
    assert.throws(() => obliviousFetch({ relay, agreeingRelays }), TypeError);
  }
});

test("a saved info is cleaned as an object or as JSON, and is itself left alone", () => {
  const saved = { name: "a", icon_url: "https://mint.example/i.png", nuts: { 7: {}, 17: {} } };
  const text = JSON.stringify(saved);
  const cleaned = { name: "a", nuts: { 7: {} } };
  assert.deepEqual([withoutDirectLinks(saved), JSON.stringify(saved)], [cleaned, text]);
  assert.deepEqual(JSON.parse(withoutDirectLinks(text)), cleaned);
  assert.deepEqual(withoutDirectLinks(saved, { keepWebSocket: true }), {
    name: "a",
    nuts: saved.nuts,
  });
  for (const other of [undefined, null, "<html>"]) assert.equal(withoutDirectLinks(other), other);
});
