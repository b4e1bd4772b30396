// Which key is used, and what is sent before it is verified.

import assert from "node:assert/strict";
import { test } from "node:test";

import { AES, CHACHA, GatewayKey, keyList } from "./gateway.js";
import { failure, MINUTE, POST, Scene } from "./scene.js";

const AES_256 = 2;

test("the relay's first usable key is taken, with its first usable cipher", async (context) => {
  const scene = await Scene.start(context);
  for (const ciphers of [
    [AES_256, CHACHA, AES],
    [AES, CHACHA],
  ]) {
    scene.keys = [new GatewayKey(9, [AES_256]), new GatewayKey(8, ciphers), new GatewayKey(7)];
    scene.cachedKeys = scene.keys;
    const sealed = await scene.readyClient();
    assert.equal(await (await sealed(`${scene.mint}/v1/keysets`)).text(), "{}");
    const expected = [8, ciphers.find((cipher) => cipher !== AES_256)];
    assert.deepEqual([scene.opened[0]?.keyId, scene.opened[0]?.cipher], expected);
  }
});

test("a relay that forges keys gets nothing but the request for the info", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  scene.forgedKey = new GatewayKey(1);
  scene.now += MINUTE;
  for (const options of [POST, {}]) {
    const error = await failure(sealed(`${scene.mint}/v1/swap`, options), "unsigned-key");
    assert.deepEqual([error.mayHaveRun, error.mayStartUntil], [false, 0]);
  }
  assert.deepEqual([scene.direct, scene.calls], [[], ["GET /v1/info", "GET /v1/info"]]);
});

test("calls share one verification, and the keys are read each minute", async (context) => {
  const scene = await Scene.start(context);
  const sealed = scene.client({ identities: { [scene.mint]: scene.identity } });
  const call = () => sealed(`${scene.mint}/v1/keys`);
  const keyReads = () => scene.relayed.filter(({ method }) => method === "GET").length;
  await Promise.all([call(), call(), call()]);
  scene.now += MINUTE - 1;
  await call();
  assert.equal(keyReads(), 1);
  scene.now += 1;
  await call();
  assert.equal(keyReads(), 2);
  scene.now -= 1;
  await call();
  assert.equal(keyReads(), 3, "a clock that is set back must not keep old keys");
  assert.deepEqual(new Set(scene.calls), new Set(["GET /v1/keys"]));
});

test("the info is asked for only to test the clock before a first POST", async (context) => {
  const scene = await Scene.start(context);
  await scene.readyClient();
  const keys = `${scene.mint}/v1/keys`;
  const afterGet = scene.client();
  for (const options of [{}, POST]) await afterGet(keys, options);
  assert.deepEqual(scene.calls, ["GET /v1/keys", "POST /v1/keys"]);

  scene.opened.length = 0;
  scene.answer = () => ({ status: 404 });
  const afterRefusal = scene.client();
  for (const options of [{}, POST]) await afterRefusal(keys, options);
  assert.deepEqual(scene.calls, ["GET /v1/keys", "GET /v1/info", "POST /v1/keys"]);

  scene.opened.length = 0;
  scene.gatewayClockLag = 10 * MINUTE;
  const atOnce = scene.client();
  await Promise.all([failure(atOnce(keys), "clock"), failure(atOnce(keys, POST), "clock")]);
  assert.deepEqual(scene.calls.sort(), ["GET /v1/info", "GET /v1/keys"]);
});

test("an expiry cannot show the seconds of the clock", async (context) => {
  const scene = await Scene.start(context);
  scene.signatureLasts = -10_000;
  const sealed = await scene.readyClient();
  scene.now += 39_000;
  await sealed(`${scene.mint}/v1/keys`);
  assert.deepEqual([scene.calls, scene.relayed.length], [["GET /v1/keys"], 1]);
});

test("a new key is verified and used while the old one still works", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  scene.keys = scene.cachedKeys = [new GatewayKey(2), ...scene.keys];
  scene.now += MINUTE;
  await sealed(`${scene.mint}/v1/swap`, POST);
  assert.deepEqual(scene.calls, ["GET /v1/info", "POST /v1/swap"]);
  assert.deepEqual([scene.opened.map(({ keyId }) => keyId), scene.direct], [[2, 2], []]);
});

test("an expired signature is asked for again, and must then be fresh", async (context) => {
  const scene = await Scene.start(context);
  scene.signatureLasts = 10_000;
  const sealed = await scene.readyClient();
  scene.now += 40_000;
  scene.signatureLasts = 0;
  await failure(sealed(`${scene.mint}/v1/swap`, POST), "unsigned-key");
  assert.deepEqual(scene.calls, ["GET /v1/info"]);
});

test("a key is verified again after an hour, as wrap does it", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  scene.now += 60 * 60_000;
  await sealed(`${scene.mint}/v1/swap`, POST);
  assert.deepEqual(scene.calls, ["GET /v1/info", "POST /v1/swap"]);
});

test("a GET and a first call get past a withdrawn key by themselves", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  scene.keys = [new GatewayKey(1)];
  await sealed(`${scene.mint}/v1/keysets`);
  scene.keys = [new GatewayKey(1)];
  await scene.client()(`${scene.mint}/v1/swap`, POST);
  const expected = ["GET /v1/keysets", "GET /v1/info", "POST /v1/swap"];
  assert.deepEqual([scene.calls, scene.direct], [expected, []]);
});

test("a POST to a withdrawn key fails, and the app's next one has the new key", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  scene.keys = [new GatewayKey(2)];
  const error = await failure(sealed(`${scene.mint}/v1/swap`, POST), "unsealed");
  assert.deepEqual([error.mayHaveRun, scene.calls], [true, []]);
  assert.equal((await sealed(`${scene.mint}/v1/swap`, POST)).status, 200);
});

test("one bare key configuration is read as a list is", async (context) => {
  const scene = await Scene.start(context);
  scene.onKeys = async (_, response) => response.end((await keyList(scene.keys)).subarray(2));
  const sealed = await scene.readyClient();
  assert.equal((await sealed(`${scene.mint}/v1/keysets`)).status, 200);
});

test("keys that cannot be used are named, and nothing is sent", async (context) => {
  const scene = await Scene.start(context);
  const sealed = scene.client({ identities: { [scene.mint]: scene.identity } });
  const cases = [
    [`010016${"04".repeat(65)}000400010003`, /secp256k1.*--key-style cdk/],
    [`010020${"00".repeat(32)}000400010001`, /not valid/],
    [Buffer.from("<html>").toString("hex"), /no X25519 key/],
    ["", /no X25519 key/],
  ] as const;
  for (const [keys, message] of cases) {
    scene.onKeys = (_, response) => response.end(keys, "hex");
    const error = await failure(sealed(`${scene.mint}/v1/swap`, POST), "unsupported-keys");
    assert.match(error.message, message);
  }
  assert.deepEqual(
    scene.relayed.filter(({ method }) => method !== "GET"),
    [],
  );
});
