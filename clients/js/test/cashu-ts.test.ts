// The real cashu-ts, with the stand-in behind it.

import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { test, type TestContext } from "node:test";

import { injectWebSocketImpl, Mint, MintOperationError, NetworkError } from "@cashu/cashu-ts";
import { type Proof, Wallet } from "@cashu/cashu-ts";

import {
  NoWebSocket,
  type ObliviousFetch,
  ObliviousFetchError,
  routeCashuTs,
} from "../src/index.js";
import { standInWebSocket } from "../src/stand-in-socket.js";
import type { Seen } from "./gateway.js";
import { failure, listen, MINUTE, POST, Scene, START } from "./scene.js";

const SWAP = { inputs: [], outputs: [] };
const CACHED_SWAPS = { ttl: 1, cached_endpoints: [{ method: "POST", path: "/v1/swap" }] };

async function routed(context: TestContext): Promise<[Scene, ObliviousFetch]> {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  const original = globalThis.fetch;
  context.after(() => (globalThis.fetch = original));
  routeCashuTs(sealed, injectWebSocketImpl);
  return [scene, sealed];
}

/** cashu-ts repeats a POST only once it has the mint's info, as a loaded wallet has. */
async function swapAt(url: string): Promise<unknown> {
  const mint = new Mint(url);
  await mint.getLazyMintInfo();
  return mint.swap(SWAP);
}

test("a trusted mint's calls are sealed, and its errors keep their codes", async (context) => {
  const [scene] = await routed(context);
  scene.answer = () => ({ status: 400, body: '{"code":11001,"detail":"Token already spent."}' });
  await assert.rejects(swapAt(scene.mint), (error) => {
    return error instanceof MintOperationError && error.code === 11001;
  });
  await fetch(`${scene.mint}/v1/a-later-nut`);
  assert.deepEqual(scene.calls.slice(-2), ["POST /v1/swap", "GET /v1/a-later-nut"]);
  assert.deepEqual(scene.direct, []);
});

test("another mint is refused until it is trusted", async (context) => {
  const [scene, sealed] = await routed(context);
  const other = `${scene.mint}/other`;
  await assert.rejects(new Mint(other).getInfo(), /not a trusted mint's/);
  assert.equal(scene.direct.length, 0);

  // A client that is made later must still get past the replaced fetch.
  await scene.client().trust(other);
  assert.equal(await sealed.isTrusted(other), true);
  assert.equal((await new Mint(other).getInfo()).name, "Café");
  assert.equal(scene.direct.length, 2);
});

test("trust works under any later wrapper of fetch", async (context) => {
  const [scene, sealed] = await routed(context);
  const inner = globalThis.fetch;
  const wrappers: (typeof fetch)[] = [
    (input, options) => inner(input, { ...options }),
    (input, options) => inner(new Request(input, options)),
    (input, options) => inner(new Request(input, options).clone(), { signal: null }),
  ];
  for (const [index, wrapper] of wrappers.entries()) {
    globalThis.fetch = wrapper;
    await sealed.trust(`${scene.mint}/${index}`);
    assert.equal((await new Mint(`${scene.mint}/${index}`).getInfo()).name, "Café");
    assert.equal(scene.direct.splice(0)[0]?.url, `/${index}/v1/info`);
  }
});

test("a mint cannot lead a call out of the API by a quote's id", async (context) => {
  const [scene] = await routed(context);
  routeCashuTs(scene.client({ onNewMint: () => "direct" }), injectWebSocketImpl);
  for (const quote of [
    "../../../../track",
    "../../../../new/v1/info",
    "x/v1/track",
    "%2e%2e/%2e%2e/%2e%2e/%2e%2e/track",
  ]) {
    await failure(fetch(`${scene.mint}/v1/mint/quote/bolt11/${quote}`), "untrusted");
  }
  assert.deepEqual(scene.direct, []);
});

test("the app's other requests are left alone", async (context) => {
  const [scene] = await routed(context);
  const site = await listen(context, (request, response) => {
    response.end(`${String(request.url)} ${String(request.headers["x-app"])}`);
  });
  for (const path of ["/prices", "/v1/prices", "/v1/information", "/search?for=/v1/keys"]) {
    const response = await fetch(new Request(site + path, { ...POST, headers: { "x-app": "1" } }));
    assert.equal(await response.text(), `${path} 1`);
  }
  assert.deepEqual(scene.relayed, []);
});

test("a WebSocket to a mint that is not trusted fails, and contacts nobody", async (context) => {
  const [scene] = await routed(context);
  await assert.rejects(new Mint(`${scene.mint}/other`).connectWebSocket());
  injectWebSocketImpl(NoWebSocket);
  await assert.rejects(new Mint(scene.mint).connectWebSocket(), (error: Error) => {
    return String(error.cause).includes("poll instead");
  });
  assert.deepEqual([scene.direct, scene.relayed], [[], []]);
});

test("subscriptions are served by sealed polls, and told of each change once", async (context) => {
  const [scene] = await routed(context);
  const { mint, on } = new Wallet(scene.mint);
  context.after(() => {
    mint.disconnectWebSocket();
  });
  const states = { quote: ["UNPAID", "UNPAID", "PAID"], proof: ["UNSPENT", "SPENT"] };
  scene.answer = ({ method, body }) => {
    if (method === "GET") {
      const quote = `"quote":"a/b","unit":"sat","request":"lnbc","amount":18446744073709551615`;
      return { body: `{${quote},"state":"${states.quote.shift() ?? "PAID"}"}` };
    }
    const [Y] = (JSON.parse(body) as { Ys: string[] }).Ys;
    return { body: JSON.stringify({ states: [{ Y, state: states.proof.shift() }] }) };
  };
  const heard: string[] = [];
  const events = new EventEmitter();
  const hear = ({ state }: { state?: string }) =>
    events.emit(String(state), heard.push(String(state)));
  const fail = (error: Error) => events.emit("error", error);
  await on.mintQuoteUpdates(["a/b"], hear, fail);
  await on.proofStateUpdates([{ secret: "s" } as Proof], hear, fail);
  await Promise.all([once(events, "PAID"), once(events, "SPENT")]);
  assert.deepEqual(heard.sort(), ["PAID", "SPENT", "UNPAID", "UNSPENT"]);
  assert.equal((await on.onceMintPaid("a/b")).amount.toString(), "18446744073709551615");
  assert.ok(scene.calls.includes("GET /v1/mint/quote/bolt11/a%2Fb") && scene.direct.length === 0);
});

test("a subscription outlasts a refusal by the mint", async (context) => {
  const [scene] = await routed(context);
  const { mint, on } = new Wallet(scene.mint);
  context.after(() => {
    mint.disconnectWebSocket();
  });
  const paid = '{"quote":"q","unit":"sat","request":"lnbc","amount":1,"state":"PAID"}';
  scene.answer = () => (scene.calls.length > 1 ? { body: paid } : { status: 400, body: "{}" });
  assert.equal((await on.onceMintPaid("q")).state, "PAID");
});

test("a real WebSocket is closed, unused, once its mint is sealed", async (context) => {
  const [scene, sealed] = await routed(context);
  const events = new EventEmitter();
  class Real {
    onopen: (() => void) | undefined;
    constructor() {
      setImmediate(() => this.onopen?.());
    }
    send = (message: string) => events.emit("used", message);
    close = () => events.emit("used", "closed");
  }
  const original = globalThis.WebSocket;
  context.after(() => (globalThis.WebSocket = original));
  globalThis.WebSocket = Real as unknown as typeof WebSocket;
  await sealed.allowDirect(scene.mint);
  const socket = new (standInWebSocket(sealed))(`${scene.mint.replace("http", "ws")}/v1/ws`);
  await new Promise((resolve) => (socket.onopen = resolve));
  socket.send("a direct quote");
  assert.deepEqual(await once(events, "used"), ["a direct quote"]);
  await sealed.trust(scene.mint);
  socket.send("a sealed quote");
  assert.deepEqual(await once(events, "used"), ["closed"]);
});

test("only an app with onNewMint is shown the WebSocket's entry", async (context) => {
  const [scene] = await routed(context);
  const nutsOf = async (ask: typeof fetch) =>
    ((await (await ask(`${scene.mint}/v1/info`)).json()) as { nuts: object }).nuts;
  assert.ok(!("17" in (await nutsOf(fetch))));
  const sealed = scene.client({ onNewMint: () => "refuse" });
  routeCashuTs(sealed, injectWebSocketImpl);
  assert.ok("17" in (await nutsOf(fetch)) && !("17" in (await nutsOf(sealed))));
});

test("cashu-ts repeats a POST only where the mint caches its answers", async (context) => {
  const [scene] = await routed(context);
  scene.answer = () => ({ body: '{"signatures":[]}' });
  const loseNextPost = () => {
    let lost: Seen | undefined;
    scene.onSealed = (seen, answer, response) => {
      if (seen.method === "POST") lost ??= seen;
      return seen === lost ? response.writeHead(502).end() : response.end(answer);
    };
  };
  const swaps = () => scene.calls.filter((call) => call === "POST /v1/swap").length;

  loseNextPost();
  await assert.rejects(swapAt(scene.mint), NetworkError);
  assert.equal(swaps(), 1);

  scene.nuts = { 19: CACHED_SWAPS };
  loseNextPost();
  assert.deepEqual(await swapAt(scene.mint), { signatures: [] });
  assert.equal(swaps(), 3);
});

test("the error of cashu-ts's last try speaks for an earlier one", async (context) => {
  const [scene, sealed] = await routed(context);
  scene.nuts = { 19: CACHED_SWAPS };
  scene.onSealed = ({ method }, answer, response) => {
    return method === "GET" ? response.end(answer) : response.writeHead(400).end();
  };
  scene.onKeys = (_, response) => {
    // The mint's cache runs out, which ends the tries.
    scene.now += 1000;
    response.writeHead(503).end();
  };
  const error: unknown = await swapAt(scene.mint).catch((reason: unknown) => reason);
  assert.ok(error instanceof NetworkError && error.cause instanceof ObliviousFetchError);
  const until = START + 4.5 * MINUTE;
  assert.deepEqual([error.cause.status, error.cause.mayStartUntil], [503, until]);
  assert.equal(sealed.mayStartUntil(scene.mint), until);

  const other = await failure(sealed(`${scene.mint}/v1/swap`, POST), "unsealed");
  assert.equal(other.mayHaveRun, false);
});
