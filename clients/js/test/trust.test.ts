// The one direct contact, and what is kept of it.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";

import { obliviousFetch } from "../src/index.js";
import { GatewayKey, identityOf, keyList } from "./gateway.js";
import { failure, listen, MINUTE, POST, Scene } from "./scene.js";

test("a mint that is not trusted is rejected, and nobody is contacted", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  for (const url of [`${scene.mint}/other/v1/swap`, `${scene.mint}/icon.png`]) {
    const error = await failure(sealed(url, POST), "untrusted");
    assert.equal(error.mayHaveRun, false);
  }
  await sealed.forget(scene.mint);
  await failure(sealed(`${scene.mint}/v1/swap`, POST), "untrusted");
  assert.deepEqual([scene.direct, scene.relayed], [[], []]);
});

test("the mint is contacted once, however often it is trusted", async (context) => {
  const scene = await Scene.start(context);
  const sealed = scene.client();
  assert.equal(await sealed.isTrusted(scene.mint), false);
  await Promise.all([sealed.trust(scene.mint), sealed.trust(`${scene.mint}/`)]);

  const reloaded = scene.client();
  await reloaded.trust(scene.mint);
  assert.equal((await reloaded(`${scene.mint}/v1/keysets`)).status, 200);
  assert.deepEqual(
    scene.direct.map(({ url }) => url),
    ["/v1/info", "/.well-known/ohttp-gateway?signed_keys"],
  );
});

test("each mix of a newer and an older gateway and relay works", async (context) => {
  for (const [gatewayHasStatement, relayKnowsStatements, hasEntry] of [
    [true, true, false],
    [true, false, true],
    [false, true, true],
    [false, false, true],
  ]) {
    const scene = await Scene.start(context);
    Object.assign(scene, { gatewayHasStatement, relayKnowsStatements, hasEntry });
    await scene.readyClient();
    assert.equal((await scene.client()(`${scene.mint}/v1/swap`, POST)).status, 200);
    scene.forgedKey = new GatewayKey(1);
    await failure(scene.client()(`${scene.mint}/v1/keys`), "unsigned-key");
    assert.deepEqual(scene.direct, []);
  }
});

test("what a mint shows one user must be what the relay shows all", async (context) => {
  const scene = await Scene.start(context);
  scene.hasEntry = false;
  for (const identity of [identityOf(randomBytes(32)), undefined]) {
    scene.directStatement = { identity };
    await failure(scene.client().trust(scene.mint), "identity-changed");
  }
  scene.directStatement = {};
  scene.onKeys = async ({ url }, response) =>
    url?.includes("?") ? response.writeHead(404).end() : response.end(await keyList(scene.keys));
  await failure(scene.client().trust(scene.mint), "unsigned-key");
  assert.equal(scene.items.size, 0);
});

test("if the relay goes away meanwhile, the first call compares", async (context) => {
  for (const identity of [identityOf(randomBytes(32)), undefined]) {
    const scene = await Scene.start(context);
    Object.assign(scene, { hasEntry: false, directStatement: { identity } });
    scene.onKeys = async (_, response) => {
      scene.onKeys = (_, later) => later.writeHead(503).end();
      response.end(await keyList(scene.keys));
    };
    await scene.client().trust(scene.mint);
    scene.onKeys = undefined;
    await failure(scene.client()(`${scene.mint}/v1/keys`), "identity-changed");
    assert.deepEqual(scene.calls, ["GET /v1/info"]);
  }
});

test("a mint with no gateway, or only its neighbour's, is not trusted", async (context) => {
  const scene = await Scene.start(context);
  scene.hasEntry = false;
  scene.directStatement = { mint_path: "/Bitcoin" };
  await failure(scene.client().trust(scene.mint), "no-gateway");
  await scene.client().trust(`${scene.mint}/Bitcoin`);
  assert.equal(scene.relayed.at(-1)?.url, `/${scene.mint}/?mint_path=%2FBitcoin&signed_keys`);

  scene.onDirect = ({ url }, response) =>
    url === "/v1/info" ? response.end('{"nuts":{}}') : response.writeHead(404).end();
  await failure(scene.client().trust(scene.mint), "no-gateway");
});

test("a gateway with an identity that the mint did not show gets no call", async (context) => {
  const scene = await Scene.start(context);
  scene.gatewayHasStatement = scene.hasEntry = false;
  await scene.client().trust(scene.mint);
  scene.hasEntry = true;
  await failure(scene.client()(`${scene.mint}/v1/swap`, POST), "identity-changed");
  assert.deepEqual(scene.calls, ["GET /v1/info"]);
});

test("a mint at the root is named where the relay leads to its neighbour", async (context) => {
  const scene = await Scene.start(context);
  scene.onKeys = async (_, response) => {
    scene.onKeys = undefined;
    const keys = await keyList([new GatewayKey(9)]);
    response.end(JSON.stringify({ mint_path: "/Bitcoin", key_configs: keys.toString("hex") }));
  };
  await scene.client({ identities: { [scene.mint]: scene.identity } })(`${scene.mint}/v1/keys`);
  assert.equal(scene.relayed.at(-1)?.url, `/${scene.mint}/?mint_path=`);
});

test("a given identity needs no contact, and wins over the store", async (context) => {
  const scene = await Scene.start(context);
  await scene.readyClient();
  scene.seed = randomBytes(32);
  const sealed = scene.client({ identities: { [`${scene.mint}/`]: scene.identity } });
  await sealed.trust(scene.mint, { renew: true });
  assert.equal((await sealed(`${scene.mint}/v1/keysets`)).status, 200);
  assert.deepEqual(scene.direct, []);
});

test("identities last in localStorage where there is one, and else in memory", async (context) => {
  const scene = await Scene.start(context);
  const inMemory = obliviousFetch({ relay: scene.relay });
  await inMemory.trust(scene.mint);
  assert.equal(await inMemory.isTrusted(scene.mint), true);

  Object.defineProperty(globalThis, "localStorage", { value: scene.store, configurable: true });
  context.after(() => Reflect.deleteProperty(globalThis, "localStorage"));
  await obliviousFetch({ relay: scene.relay }).trust(scene.mint);
  assert.deepEqual([...scene.items.keys()], [`oblivious-fetch:${scene.mint}`]);
});

test("a changed identity is an error until the app renews it", async (context) => {
  const scene = await Scene.start(context);
  await scene.readyClient();
  const sealed = scene.client();
  for (const seed of [undefined, randomBytes(32)]) {
    scene.seed = seed;
    await sealed.trust(scene.mint);
    await failure(sealed(`${scene.mint}/v1/swap`, POST), "identity-changed");
  }
  assert.deepEqual([scene.direct, scene.calls], [[], ["GET /v1/info", "GET /v1/info"]]);

  await sealed.trust(scene.mint, { renew: true });
  assert.equal((await sealed(`${scene.mint}/v1/swap`, POST)).status, 200);
});

test("a renewal that fails keeps the old identity", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  scene.onDirect = (_, response) => response.writeHead(503).end();
  await failure(sealed.trust(scene.mint, { renew: true }), "bad-answer");
  assert.equal((await sealed(`${scene.mint}/v1/keysets`)).status, 200);
});

test("a damaged store does not send the client back to the mint", async (context) => {
  const scene = await Scene.start(context);
  scene.items.set(`oblivious-fetch:${scene.mint}`, '{"identity":"00"}');
  await failure(scene.client().trust(scene.mint), "untrusted");
  assert.deepEqual(scene.direct, []);
});

test("with no identity, a new key is an error until the app renews it", async (context) => {
  const scene = await Scene.start(context);
  scene.seed = undefined;
  const sealed = await scene.readyClient();
  scene.keys = scene.cachedKeys = [new GatewayKey(2), ...scene.keys];
  scene.now += MINUTE;
  await failure(sealed(`${scene.mint}/v1/swap`, POST), "stale-keys");
  assert.deepEqual([scene.direct, scene.calls], [[], []]);

  await sealed.trust(scene.mint, { renew: true });
  await sealed(`${scene.mint}/v1/swap`, POST);
  assert.deepEqual(scene.calls, ["GET /v1/info", "POST /v1/swap"]);
});

test("with no identity, the keys come from gateway_url, but calls ignore it", async (context) => {
  const [scene, elsewhere] = [await Scene.start(context), await Scene.start(context)];
  scene.seed = undefined;
  scene.entry = { gateway_url: `${elsewhere.mint}/ignored` };
  elsewhere.seed = undefined;
  elsewhere.keys = scene.keys;
  const sealed = scene.client();
  await sealed.trust(scene.mint);
  await sealed(`${scene.mint}/v1/keysets`);
  const gateway = "/.well-known/ohttp-gateway";
  assert.deepEqual(
    elsewhere.direct.map(({ url }) => url),
    [`${gateway}?signed_keys`, `${gateway}?allowed_purposes`, gateway],
  );
  const paths = scene.relayed.map(({ url }) => url?.split("?")[0]);
  assert.deepEqual(new Set(paths), new Set([`/${scene.mint}/`]));
});

test("a mint with no usable gateway is not trusted", async (context) => {
  const scene = await Scene.start(context);
  scene.seed = undefined;
  scene.purposes = "\x05other";
  const cases = [
    [{}, "no-gateway"],
    [{ supported: false }, "no-gateway"],
    [{ gateway_url: "file:///keys" }, "no-gateway"],
    [{ identity: "short" }, "bad-answer"],
  ] as const;
  for (const [entry, code] of cases) {
    scene.entry = entry;
    await failure(scene.client().trust(scene.mint), code);
  }
  assert.equal(scene.items.size, 0);
});

test("a mint on the Internet cannot aim trust at the user's own machine", async (context) => {
  const entry = { supported: true, gateway_url: "http://127.0.0.1:1" };
  const keys = new Uint8Array(await keyList([new GatewayKey(1)]));
  const contacted: string[] = [];
  function info(url: string): Promise<Response> {
    if (url.startsWith("https://relay.example")) return Promise.resolve(new Response(keys));
    contacted.push(url);
    return Promise.resolve(Response.json({ nuts: { 26: entry } }));
  }
  context.mock.method(globalThis, "fetch", info);
  const sealed = obliviousFetch({ relay: "https://relay.example" });
  await failure(sealed.trust("https://mint.example"), "no-gateway");
  await failure(sealed.trust("http://mint.onion"), "no-gateway");
  entry.gateway_url = "https://localhost:1";
  await failure(sealed.trust("https://mint.example"), "no-gateway");
  assert.equal(contacted.length, 3);
});

test("trust follows no redirect, and reads no endless info", async (context) => {
  const scene = await Scene.start(context);
  let followed = 0;
  const location = await listen(context, (_, response) => response.end(String(++followed)));
  scene.onDirect = (_, response) => response.writeHead(307, { location }).end();
  await failure(scene.client().trust(scene.mint), "unreachable");
  assert.equal(followed, 0);

  scene.onDirect = (_, response) => response.write(Buffer.alloc(5 * 1024 * 1024, " "));
  await failure(scene.client().trust(scene.mint), "bad-answer");
});

test("settings that are unsafe or misspelt are refused at once", async () => {
  const relay = "https://relay.example";
  for (const wrong of ["relay.example", "http://relay.example", "https://a:b@relay.example"]) {
    assert.throws(() => obliviousFetch({ relay: wrong }), TypeError);
    await assert.rejects(obliviousFetch({ relay }).isTrusted(wrong), TypeError);
  }
  const identities = { "https://mint.example": "00" };
  assert.throws(() => obliviousFetch({ relay, identities }), TypeError);
});
