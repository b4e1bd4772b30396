// While a swap or a melt may still start, the mint's "unpaid" and "unspent" do not reach the app.

import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { test, type TestContext } from "node:test";

import type { ObliviousFetch } from "../src/index.js";
import { failure, MINUTE, POST, Scene, START } from "./scene.js";

const DEADLINE = START + 4.5 * MINUTE;

async function start(context: TestContext) {
  const scene = await Scene.start(context);
  const sealed = await scene.readyClient();
  const mint = { quote: "UNPAID", ecash: "UNSPENT" };
  scene.answer = ({ path }) => {
    const states = [{ state: "SPENT" }, { state: mint.ecash }];
    return {
      body: JSON.stringify(path.includes("checkstate") ? { states } : { state: mint.quote }),
    };
  };
  const lookUps = (client: ObliviousFetch) => [
    () => client(`${scene.mint}/v1/melt/quote/bolt11/q`),
    () => client(`${scene.mint}/v1/checkstate`, POST),
  ];
  async function lose(path: string): Promise<void> {
    scene.onSealed = (_, __, response) => response.writeHead(504).end();
    await failure(sealed(scene.mint + path, POST), "unsealed");
    scene.onSealed = undefined;
  }
  /** Holds the answer to the next call, and resolves to a function that lets it go. */
  async function holdNext(): Promise<() => void> {
    const events = new EventEmitter();
    scene.onSealed = (_, answer, response) => {
      scene.onSealed = undefined;
      events.emit("held", () => response.end(answer));
    };
    return ((await once(events, "held")) as [() => void])[0];
  }
  return { scene, sealed, mint, lookUps, lose, holdNext };
}

for (const path of ["/v1/swap", "/v1/melt/bolt11"]) {
  test(`a lost ${path} holds those words back, across a reload`, async (context) => {
    const { scene, sealed, mint, lookUps, lose } = await start(context);
    await lose(path);
    await sealed(scene.mint + path, POST);
    scene.now = DEADLINE - 1;
    for (const lookUp of [...lookUps(sealed), ...lookUps(scene.client())]) {
      assert.equal((await failure(lookUp(), "undecided")).mayStartUntil, DEADLINE);
    }
    await sealed(`${scene.mint}/v1/melt/quote/bolt11`, POST);
    await sealed(`${scene.mint}/v1/mint/quote/bolt11/q`);
    Object.assign(mint, { quote: "PENDING", ecash: "PENDING" });
    for (const lookUp of lookUps(sealed)) await lookUp();

    Object.assign(mint, { quote: "UNPAID", ecash: "UNSPENT" });
    scene.now = DEADLINE;
    for (const lookUp of lookUps(sealed)) await lookUp();
  });
}

test("answered payments, other lost calls and other mints hold nothing back", async (context) => {
  const { scene, sealed, lookUps, lose } = await start(context);
  await Promise.all([1, 2, 3].map(() => sealed(`${scene.mint}/v1/swap`, POST)));
  assert.equal(scene.items.size, 1);
  await sealed.trust(`${scene.mint}/other`);
  await sealed(`${scene.mint}/other/v1/keys`);
  for (const path of ["/v1/mint/bolt11", "/v1/melt/quote/bolt11", "/other/v1/swap"])
    await lose(path);
  for (const lookUp of lookUps(sealed)) await lookUp();
});

test("a look-up that a relay holds past the deadline is still rejected", async (context) => {
  const { scene, sealed, lose, holdNext } = await start(context);
  const held = holdNext();
  const lookUp = failure(sealed(`${scene.mint}/v1/melt/quote/bolt11/q`), "undecided");
  const release = await held;
  await lose("/v1/melt/bolt11");
  scene.now = DEADLINE + MINUTE;
  release();
  await lookUp;
});

test("the deadline is stored before the relay has the payment", async (context) => {
  const { scene, sealed, lookUps, holdNext } = await start(context);
  const held = holdNext();
  const paying = sealed(`${scene.mint}/v1/melt/bolt11`, POST);
  const release = await held;
  for (const lookUp of lookUps(scene.client())) await failure(lookUp(), "undecided");
  release();
  await paying;
  for (const lookUp of lookUps(scene.client())) await lookUp();
});

test("a tab keeps its own deadline although another has written over it", async (context) => {
  const { scene, sealed, lookUps, lose } = await start(context);
  await lose("/v1/melt/bolt11");
  scene.items.delete(`oblivious-fetch-deadlines:${scene.mint}`);
  for (const lookUp of lookUps(sealed)) await failure(lookUp(), "undecided");
});

test("a look-up that overlaps an answered payment may be repeated at once", async (context) => {
  const { scene, sealed, holdNext } = await start(context);
  let held = holdNext();
  const paying = sealed(`${scene.mint}/v1/swap`, POST);
  const releasePayment = await held;
  held = holdNext();
  const lookUp = failure(sealed(`${scene.mint}/v1/checkstate`, POST), "undecided");
  const releaseLookUp = await held;
  releasePayment();
  await paying;
  releaseLookUp();
  assert.equal((await lookUp).mayStartUntil, scene.now);
});

test("a store that fails stops a payment unsent, and loses no answer", async (context) => {
  const { scene } = await start(context);
  const identities = { [scene.mint]: scene.identity };
  let writesLeft = 1;
  const store = {
    get: () => undefined,
    set: () => (writesLeft-- > 0 ? undefined : Promise.reject(new Error("full"))),
  };
  const sealed = scene.client({ store, identities });
  assert.equal((await sealed(`${scene.mint}/v1/swap`, POST)).status, 200);
  await assert.rejects(sealed(`${scene.mint}/v1/swap`, POST), /full/);
  assert.deepEqual(scene.calls, ["GET /v1/info", "POST /v1/swap"]);
});

test("a deadline from a clock that was far ahead holds nothing back", async (context) => {
  const { scene, sealed, lookUps, lose } = await start(context);
  await lose("/v1/swap");
  scene.now -= 60 * MINUTE;
  for (const lookUp of lookUps(sealed)) await lookUp();
});

test("a mint does not become direct while a payment there may still start", async (context) => {
  const { scene, sealed, lose } = await start(context);
  await lose("/v1/melt/bolt11");
  const error = await failure(scene.client().allowDirect(scene.mint), "undecided");
  assert.equal(error.mayStartUntil, DEADLINE);
  await sealed.forget(scene.mint);
  await failure(scene.client({ onNewMint: () => "direct" })(`${scene.mint}/v1/keys`), "undecided");
  assert.deepEqual(scene.direct, []);
  scene.now = DEADLINE;
  await sealed.allowDirect(scene.mint);
});
