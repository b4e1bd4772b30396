// What a call seals, and what the app gets back from an honest relay.

import assert from "node:assert/strict";
import { test } from "node:test";

import { failure, MINUTE, POST, Scene, START } from "./scene.js";

test("a call is dated, padded and stripped, inside and outside", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  const outerFetch = context.mock.method(globalThis, "fetch");
  const headers = { ...POST.headers, "Blind-auth": "b", Cookie: "secret", "User-Agent": "secret" };
  const options = { ...POST, headers, referrer: "https://secret.example/" };
  await sealed(new Request(`${scene.mint}/v1/swap?a=b`, { ...options, credentials: "include" }));

  const [seen] = scene.opened;
  assert.ok(seen);
  assert.deepEqual([seen.path, seen.body, seen.message.length], ["/v1/swap?a=b", "{}", 1024]);
  const date = new Date(START).toUTCString();
  assert.deepEqual(seen.fields, { date, "content-type": "application/json", "blind-auth": "b" });
  assert.doesNotMatch(String(scene.relayed[0]?.rawHeaders), /secret|blind/i);
  const outer = outerFetch.mock.calls[0]?.arguments[1];
  assert.deepEqual([outer?.credentials, outer?.referrerPolicy], ["omit", "no-referrer"]);
});

test("a mint with a path is reached at its origin's URL under the relay's", async (context) => {
  const scene = await Scene.start(context);
  const sealed = scene.client({ relay: `${scene.relay}/route/` });
  await sealed.trust(`${scene.mint}/Bitcoin`);
  const response = await sealed(new URL(`${scene.mint}/Bitcoin/v1/keys#part`));
  assert.equal(response.url, `${scene.mint}/Bitcoin/v1/keys`);
  assert.deepEqual(scene.calls, ["GET /Bitcoin/v1/keys"]);
  assert.equal(scene.relayed.at(-1)?.url, `/route/${scene.mint}/?mint_path=%2FBitcoin`);
});

test("the mint's own answers arrive, errors and redirects too", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  const body = '{"code":11001,"detail":"Déjà spent"}';
  for (const status of [200, 204, 307, 400, 429, 502]) {
    const fields = { "retry-after": "7", "set-cookie": "a=b", location: scene.mint };
    scene.answer = () => ({ status, fields, body });
    const response = await sealed(`${scene.mint}/v1/swap`, POST);
    assert.deepEqual(
      [response.status, await response.text()],
      [status, status === 204 ? "" : body],
    );
    assert.equal(response.headers.get("retry-after"), "7");
    assert.equal(response.headers.get("set-cookie"), null);
  }
  assert.deepEqual([scene.direct, sealed.mayStartUntil(scene.mint)], [[], 0]);
});

test("an answer of four mebibytes arrives whole", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  const body = "x".repeat(8 * 1024 * 1024);
  scene.answer = () => ({ body, fields: { "content-type": "text/plain" } });
  assert.ok((await (await sealed(`${scene.mint}/v1/restore`, POST)).text()) === body);
});

test("the info has no WebSocket and no icon", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  const info = (await (await sealed(`${scene.mint}/v1/info`)).json()) as { nuts: object };
  assert.deepEqual({ ...info, nuts: Object.keys(info.nuts) }, { name: "Café", nuts: ["26"] });
});

test("a wrong clock is named before any POST is sent", async (context) => {
  const scene = await Scene.start(context);
  const sealed = scene.client({ identities: { [scene.mint]: scene.identity } });
  const cases = [
    [10, /10 minutes ahead/],
    [-90, /90 minutes behind/],
  ] as const;
  for (const [minutes, message] of cases) {
    scene.gatewayClockLag = minutes * MINUTE;
    const error = await failure(sealed(`${scene.mint}/v1/swap`, POST), "clock");
    assert.match(error.message, message);
    assert.equal(error.mayHaveRun, false);
  }
  assert.deepEqual(scene.calls, ["GET /v1/info", "GET /v1/info"]);
});

test("a mint cannot mark a client by the date that it answers with", async (context) => {
  const scene = await Scene.start(context);
  scene.gatewayClockLag = 2 * MINUTE;
  const sealed = await scene.readyClient();
  await sealed(`${scene.mint}/v1/swap`, POST);
  assert.equal(scene.opened[0]?.fields.date, new Date(START).toUTCString());
});

test("a whole call needs no crypto.subtle", async (context) => {
  const scene = await Scene.start(context);
  Object.defineProperty(crypto, "subtle", { value: undefined, configurable: true });
  context.after(() => Reflect.deleteProperty(crypto, "subtle"));
  const sealed = await scene.readyClient();
  assert.equal((await sealed(`${scene.mint}/v1/swap`, POST)).status, 200);
});

test("the answer to a challenge is the mint's own info", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  const own = await (await fetch(`${scene.mint}/v1/info`)).text();
  assert.equal(await (await sealed(`${scene.mint}/v1/info?challenge=7`)).text(), own);
  assert.doesNotMatch(await (await sealed(`${scene.mint}/v1/info?challenged`)).text(), /"17"/);
});

test("no field of the mint's can lead the app there directly", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  const leading = { location: "/a", link: "</a>; rel=preload", refresh: "0; url=/a" };
  scene.answer = () => ({ status: 307, fields: { ...leading, "retry-after": "5" } });
  const { headers } = await sealed(`${scene.mint}/v1/keys`);
  assert.deepEqual([...headers.keys()], ["content-type", "date", "retry-after"]);
});
