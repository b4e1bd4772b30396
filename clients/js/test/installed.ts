// The packed package, which `check` has installed outside the checkout with the app in installed/.

import assert from "node:assert/strict";
import { test } from "node:test";
import { pathToFileURL } from "node:url";

import { Scene } from "./scene.js";

const folder = process.env.OBLIVIOUS_FETCH_APP ?? assert.fail("run this through ./check");

test("the installed package works", async (context) => {
  const scene = await Scene.start(context);
  const app = (await import(pathToFileURL(`${folder}/app.js`).href)) as {
    nameOf(mint: string, relay: string): Promise<string>;
  };
  assert.equal(await app.nameOf(scene.mint, scene.relay), "Café");
  assert.deepEqual([scene.direct.length, scene.calls], [2, ["GET /v1/info"]]);
});
