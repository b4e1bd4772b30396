// The forms in which an app may give its settings.

import assert from "node:assert/strict";
import { test } from "node:test";

import { type Identities, obliviousFetch, type Store } from "../src/index.js";
import { POST, Scene } from "./scene.js";

test("identities in any of their forms spare the contact", async (context) => {
  const scene = await Scene.start(context);
  const { mint, identity } = scene;
  const forms: Identities[] = [
    { [mint]: `${identity.toUpperCase()}\n` },
    { [mint]: Buffer.from(identity, "hex") },
    new Map([[mint, identity]]),
    [[new URL(mint), identity]],
  ];
  for (const identities of forms) {
    const sealed = scene.client({ identities });
    await sealed.trust(mint);
    assert.equal((await sealed(`${mint}/v1/keysets`)).status, 200);
  }
  assert.deepEqual(scene.direct, []);
});

test("a store may be a Map, and needs to remove only for forget", async (context) => {
  const scene = await Scene.start(context);
  const map = new Map<string, string>();
  await scene.client({ store: map }).trust(scene.mint);

  const [get, set] = [map.get.bind(map), map.set.bind(map)];
  const stores: Store[] = [map, { get, set }, { getItem: get, setItem: set }];
  for (const store of stores) await scene.client({ store }).trust(scene.mint);
  assert.equal(scene.direct.length, 2);

  await assert.rejects(scene.client({ store: { get, set } }).forget(scene.mint), TypeError);
  await scene.client({ store: map }).forget(scene.mint);
  assert.equal(map.size, 0);
});

test("a store that cannot be written is refused at once", () => {
  for (const wrong of [{}, "identities.json", { getItem: () => null }]) {
    const options = { relay: "https://relay.example", store: wrong as Store };
    assert.throws(() => obliviousFetch(options), /A store needs/);
  }
});

test("null means the default, and a URL may be an object", async (context) => {
  const scene = await Scene.start(context);
  const sealed = obliviousFetch({ relay: new URL(scene.relay), store: null, identities: null });
  await sealed.trust(new URL(scene.mint));
  assert.equal((await sealed(`${scene.mint}/v1/keysets`)).status, 200);
});

test("a secure store that takes only plain keys works, deadlines included", async (context) => {
  const scene = await Scene.start(context);
  const items = new Map<string, string>();
  function checked(key: string): string {
    assert.match(key, /^[\w.-]+$/);
    return key;
  }
  const store: Store = {
    getItem: (key) => items.get(checked(key)) ?? null,
    setItem: (key, value) => items.set(checked(key), value),
    deleteItemAsync: (key) => Promise.resolve(items.delete(checked(key))),
  };
  await scene.client({ store }).trust(scene.mint);
  assert.equal((await scene.client({ store })(`${scene.mint}/v1/swap`, POST)).status, 200);
  await scene.client({ store }).forget(scene.mint);
  assert.deepEqual([items.size, scene.direct.length], [0, 2]);
});

test("a store that is full, forgets or fails is refused before any contact", async (context) => {
  const scene = await Scene.start(context);
  const fail = () => Promise.reject(new Error("no room"));
  const stores: Store[] = [
    { get: () => undefined, set: fail },
    { get: () => undefined, set: () => undefined },
    { get: fail, set: () => undefined },
    // As a store answers that wants its key in an object.
    { get: () => ({ value: null }) as unknown as string, set: () => undefined },
  ];
  for (const store of stores) {
    for (const renew of [false, true]) {
      await assert.rejects(scene.client({ store }).trust(scene.mint, { renew }));
    }
  }
  assert.deepEqual(scene.direct, []);
});

test("an identity that the first release stored is found", async (context) => {
  const scene = await Scene.start(context);
  const store = new Map([[`oblivious-fetch:${scene.mint}`, `{"identity":"${scene.identity}"}`]]);
  assert.equal((await scene.client({ store })(`${scene.mint}/v1/keys`)).status, 200);
  assert.deepEqual(scene.direct, []);
});

test("a runtime that refuses to treat a redirect as an error will do", async (context) => {
  const scene = await Scene.start(context);
  const inner = globalThis.fetch;
  context.mock.method(globalThis, "fetch", (url: string, options: RequestInit) => {
    assert.notEqual(options.redirect, "error");
    return inner(url, options);
  });
  await scene.readyClient();
});
