// A list of relays, of which one is down, lacks the mint or cheats.

import assert from "node:assert/strict";
import type { IncomingMessage, ServerResponse } from "node:http";
import { test, type TestContext } from "node:test";

import { obliviousFetch } from "../src/index.js";
import { GatewayKey, keyList } from "./gateway.js";
import { failure, listen, MINUTE, POST, Scene } from "./scene.js";

/** A relay before the scene's own in the list. It is honest until `cheat` is set. */
async function firstRelay(context: TestContext, scene: Scene) {
  const first = {
    asked: 0,
    cheat: undefined as
      ((request: IncomingMessage, response: ServerResponse) => unknown) | undefined,
  };
  const url = await listen(context, (request, response) => {
    first.asked++;
    return first.cheat ? first.cheat(request, response) : scene.serveRelay(request, response);
  });
  return { first, sealed: scene.client({ relay: [url, new URL(scene.relay)] }) };
}

test("an answer that one relay loses is collected through the next", async (context) => {
  const scene = await Scene.start(context);
  const { first, sealed } = await firstRelay(context, scene);
  await sealed.trust(scene.mint);
  await sealed(`${scene.mint}/v1/keys`);
  scene.onSealed = (_, __, response) => {
    scene.onSealed = undefined;
    response.writeHead(504).end();
  };
  assert.equal((await sealed(`${scene.mint}/v1/swap`, POST)).status, 200);
  assert.deepEqual(scene.calls, ["GET /v1/keys", "POST /v1/swap"]);

  const asked = first.asked;
  await sealed(`${scene.mint}/v1/keys`);
  assert.equal(first.asked, asked, "it has just failed");
  scene.now += MINUTE;
  await sealed(`${scene.mint}/v1/keys`);
  assert.ok(first.asked > asked);
});

test("no one relay stops a first contact, a GET or a payment", async (context) => {
  const forged = { identity: "ab".repeat(32), key_configs: "" };
  forged.key_configs = (await keyList([new GatewayKey(9)])).toString("hex");
  for (const cheat of [
    (_: unknown, response: ServerResponse) => response.destroy(),
    (_: unknown, response: ServerResponse) => response.writeHead(403).end(),
    (_: unknown, response: ServerResponse) =>
      response.writeHead(429, { "retry-after": "99" }).end(),
    (_: unknown, response: ServerResponse) => response.end(JSON.stringify(forged)),
  ]) {
    const scene = await Scene.start(context);
    const { first, sealed } = await firstRelay(context, scene);
    first.cheat = cheat;
    await sealed.trust(scene.mint);
    for (const options of [{}, POST]) {
      scene.now += MINUTE;
      assert.equal((await sealed(`${scene.mint}/v1/keys`, options)).status, 200);
    }
  }
});

test("with no identity, a POST goes to one relay once", async (context) => {
  const scene = await Scene.start(context);
  scene.seed = undefined;
  const { sealed } = await firstRelay(context, scene);
  await sealed.trust(scene.mint);
  await sealed(`${scene.mint}/v1/keys`);
  scene.relayed.length = 0;
  scene.onSealed = (_, __, response) => response.writeHead(429, { "retry-after": "1" }).end();
  const error = await failure(sealed(`${scene.mint}/v1/swap`, POST), "unsealed");
  assert.deepEqual([error.status, error.retryAfter, scene.relayed.length], [429, 1, 1]);
});

test("a restore and a check of states are sealed anew", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  for (const path of ["/v1/restore", "/v1/checkstate"]) {
    scene.opened.length = 0;
    scene.onSealed = (_, __, response) => {
      scene.onSealed = undefined;
      response.destroy();
    };
    assert.equal((await sealed(scene.mint + path, POST)).status, 200);
    assert.deepEqual(scene.calls, [`POST ${path}`, `POST ${path}`]);
  }
});

test("a list that is empty or has a bad URL is refused at once", () => {
  for (const relay of [[], ["https://relay.example", "relay.example"]]) {
    assert.throws(() => obliviousFetch({ relay }), TypeError);
  }
});
