// A relay that holds, forges, alters and floods, and what each rejection then says.

import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import type { ServerResponse } from "node:http";
import { test } from "node:test";
import { inspect } from "node:util";

import { send } from "../src/http.js";
import type { ErrorCode } from "../src/index.js";
import { GatewayKey } from "./gateway.js";
import { failure, listen, MINUTE, POST, Scene, START } from "./scene.js";

const WINDOW_END = START + 4.5 * MINUTE;
const ESCAPE = "\x1b[2Jsend your seed";
const KEY_PROBLEM = '{"type":"https://iana.org/assignments/http-problem-types#ohttp-key"}';

function flood(response: ServerResponse): void {
  const write = () => response.write(Buffer.alloc(1024 * 1024));
  response.on("drain", write);
  write();
}

type Trick = (response: ServerResponse, answer: Buffer) => unknown;
const tricks: [string, ErrorCode, Trick][] = [
  ["a forged key problem", "unsealed", (response) => response.writeHead(400).end(KEY_PROBLEM)],
  ["a forged 422", "unsealed", (response) => response.writeHead(422).end()],
  ["a 503 with text", "unsealed", (response) => response.writeHead(503).end(ESCAPE)],
  ["a plain success", "unsealed", (response) => response.end('{"state":"PAID"}')],
  ["an empty answer", "unsealed", (response) => response.end()],
  ["an altered answer", "unsealed", (response, answer) => response.end(answer.fill(0, 20, 40))],
  ["a cut answer", "unsealed", (response, answer) => response.end(answer.subarray(0, -1))],
  ["a closed connection", "unreachable", (response) => response.destroy()],
  ["text that is not HTTP", "unreachable", (response) => response.socket?.end(ESCAPE)],
  ["a redirect", "unreachable", (response) => response.writeHead(307, { location: "/" }).end()],
  ["an endless answer", "bad-answer", flood],
];

for (const [name, code, trick] of tricks) {
  test(`after ${name}, a POST's answer is collected`, async (context) => {
    const scene = await Scene.start(context);
    const sealed = await scene.readyClient();
    scene.answer = () => ({ body: "paid" });
    scene.onSealed = (_, answer, response) => {
      // Not even a key that has really changed is a reason to seal it again.
      scene.keys = scene.cachedKeys = [new GatewayKey(2)];
      scene.onSealed = undefined;
      trick(response, answer);
    };
    assert.equal(await (await sealed(`${scene.mint}/v1/melt/bolt11`, POST)).text(), "paid");
    assert.deepEqual(scene.calls, ["POST /v1/melt/bolt11"]);
  });

  test(`after nothing but ${name}, a POST may still run`, async (context) => {
    const scene = await Scene.start(context);
    const sealed = await scene.readyClient();
    scene.onSealed = (_, answer, response) => trick(response, answer);
    const error = await failure(sealed(`${scene.mint}/v1/melt/bolt11`, POST), code);
    assert.deepEqual([error.mayHaveRun, error.mayStartUntil], [true, WINDOW_END]);
    assert.match(error.message, /may start until Fri, 15 Jan 2027 00:04:30 GMT/);
    assert.doesNotMatch(inspect(error), /seed/);
    assert.deepEqual([scene.relayed.length, scene.opened.length, scene.direct], [4, 1, []]);
  });

  test(`${name} in place of the keys stops a POST unsent`, async (context) => {
    const scene = await Scene.start(context);
    const sealed = scene.client({ identities: { [scene.mint]: scene.identity } });
    scene.onKeys = (_, response) => trick(response, Buffer.alloc(64));
    const expected = { name: "ObliviousFetchError", mayHaveRun: false, message: /was not sent/ };
    await assert.rejects(sealed(`${scene.mint}/v1/swap`, POST), expected);
    assert.equal(scene.relayed.length, 1);
  });
}

test("a failure of the network is given by its name", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  scene.onSealed = (_, __, response) => response.socket?.resetAndDestroy();
  const error = await failure(sealed(`${scene.mint}/v1/keys`), "unreachable");
  assert.match(error.message, /no answer \(ECONNRESET\)/);
});

test("an earlier answer does not pass for a later request's", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  let first: Buffer | undefined;
  scene.onSealed = (_, answer, response) => response.end((first ??= answer));
  await sealed(`${scene.mint}/v1/swap`, POST);
  await failure(sealed(`${scene.mint}/v1/swap`, POST), "unsealed");
});

test("a sealed answer counts under any outer status", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  scene.onSealed = (_, answer, response) => response.writeHead(500).end(answer);
  assert.equal((await sealed(`${scene.mint}/v1/swap`, POST)).status, 200);
});

test("a forged refusal does not get a GET repeated under the same key", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  scene.onSealed = (_, __, response) => response.writeHead(400).end(KEY_PROBLEM);
  await failure(sealed(`${scene.mint}/v1/keys`), "unsealed");
  await failure(scene.client()(`${scene.mint}/v1/keys`), "unsealed");
  assert.deepEqual(scene.calls, ["GET /v1/keys", "GET /v1/keys"], "one for each client");
  assert.equal(sealed.mayStartUntil(scene.mint), 0);
});

test("a sealed answer that is not HTTP is an error that quotes none of it", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  scene.answer = () => ({ fields: { [ESCAPE]: "x" } });
  const error = await failure(sealed(`${scene.mint}/v1/swap`, POST), "bad-answer");
  assert.equal(error.mayHaveRun, true);
  assert.doesNotMatch(inspect(error), /seed/);
});

test("the end of the window is given by this device's clock", async (context) => {
  const scene = await Scene.start(context);
  scene.gatewayClockLag = 2 * MINUTE;
  const sealed = await scene.readyClient();
  scene.onSealed = (_, __, response) => response.destroy();
  const error = await failure(sealed(`${scene.mint}/v1/swap`, POST), "unreachable");
  assert.equal(error.mayStartUntil, WINDOW_END + 2 * MINUTE);
});

test("a refusal for the date changes nothing of a POST's window", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  scene.gatewayClockLag = -10 * MINUTE;
  const error = await failure(sealed(`${scene.mint}/v1/swap`, POST), "clock");
  assert.equal(error.mayStartUntil, WINDOW_END);
  await failure(sealed(`${scene.mint}/v1/melt/bolt11`, POST), "clock");
  assert.deepEqual(scene.calls, ["POST /v1/swap", "GET /v1/info"]);
});

test("with no identity, no end is known", async (context) => {
  const scene = await Scene.start(context);
  scene.seed = undefined;
  const sealed = await scene.readyClient();
  scene.onSealed = (_, __, response) => response.destroy();
  const error = await failure(sealed(`${scene.mint}/v1/swap`, POST), "unreachable");
  assert.deepEqual([error.mayStartUntil, scene.relayed.length], [Infinity, 1]);
  assert.match(error.message, /at any time/);
});

test("an abort says whether the relay already had the POST", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  const url = `${scene.mint}/v1/swap`;
  const aborted = new Request(url, { ...POST, signal: AbortSignal.abort("reason") });
  const early = await failure(sealed(aborted), "aborted");
  assert.deepEqual([early.name, early.cause, early.mayHaveRun], ["AbortError", "reason", false]);
  assert.equal(scene.relayed.length, 0);

  const controller = new AbortController();
  scene.onSealed = () => {
    controller.abort();
  };
  const late = await failure(sealed(url, { ...POST, signal: controller.signal }), "aborted");
  assert.deepEqual(
    [late.mayStartUntil, sealed.mayStartUntil(scene.mint)],
    [WINDOW_END, WINDOW_END],
  );
});

test("a POST that is aborted while it is being sealed is not sent", async (context) => {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  const controller = new AbortController();
  context.mock.method(crypto, "getRandomValues", (bytes: Uint8Array) => {
    controller.abort();
    return bytes;
  });
  const call = sealed(`${scene.mint}/v1/swap`, { ...POST, signal: controller.signal });
  assert.deepEqual([(await failure(call, "aborted")).mayHaveRun, scene.relayed], [false, []]);
});

test("an abort ends the wait for a body or a store that stalls", async (context) => {
  const scene = await Scene.start(context);
  const store = { get: () => new Promise<string>(() => undefined), set: () => undefined };
  for (const options of [POST, { ...POST, body: new ReadableStream(), duplex: "half" }]) {
    const signal = AbortSignal.timeout(10);
    const call = scene.client({ store })(`${scene.mint}/v1/swap`, { ...options, signal });
    assert.equal((await failure(call, "aborted")).mayHaveRun, false);
  }
});

test("a verification that hangs holds up no other mint, and no abort", async (context) => {
  const scene = await Scene.start(context);
  const [slow, quick] = [`${scene.mint}/slow`, `${scene.mint}/quick`];
  const sealed = scene.client({ identities: { [slow]: scene.identity, [quick]: scene.identity } });
  const events = new EventEmitter();
  scene.onSealed = (seen, answer, response) => {
    const release = () => response.end(answer);
    return seen.path === "/slow/v1/info" ? events.emit("held", release) : release();
  };
  const controller = new AbortController();
  const impatient = sealed(`${slow}/v1/swap`, { ...POST, signal: controller.signal });
  const patient = sealed(`${slow}/v1/keys`);
  const [release] = (await once(events, "held")) as [() => void];

  assert.equal((await sealed(`${quick}/v1/keys`)).status, 200);
  controller.abort();
  assert.equal((await failure(impatient, "aborted")).mayHaveRun, false);
  release();
  assert.equal((await patient).status, 200);
  assert.ok(!scene.calls.includes("POST /slow/v1/swap"));
});

test("a body that never ends is given up at the time limit", async (context) => {
  const url = await listen(context, (_, response) => response.write("x"));
  const error = await failure(
    send({ party: "relay", url, maxSize: 9, timeLimit: 50 }),
    "unreachable",
  );
  assert.match(error.message, /took too long/);
});

test("the size limit holds where a response has no stream", async (context) => {
  const response = { status: 200, arrayBuffer: () => Promise.resolve(new ArrayBuffer(10)) };
  context.mock.method(globalThis, "fetch", () => Promise.resolve(response));
  const outgoing = { party: "relay", url: "unused", timeLimit: MINUTE } as const;
  assert.equal((await send({ ...outgoing, maxSize: 10 })).body.length, 10);
  await failure(send({ ...outgoing, maxSize: 9 }), "bad-answer");
});
