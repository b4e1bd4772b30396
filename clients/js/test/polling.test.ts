// How often a mint is polled, on a clock that the test moves.

import assert from "node:assert/strict";
import { test, type TestContext } from "node:test";
import { setImmediate as settle } from "node:timers/promises";

import { ObliviousFetchError } from "../src/index.js";
import { Polling } from "../src/polling.js";

/** For each of `count` subscriptions, the milliseconds at which it was polled in a minute. */
async function pollFor(context: TestContext, count: number, outcome: (index: number) => boolean) {
  context.mock.timers.enable({ apis: ["setTimeout"] });
  const polling = new Polling();
  let now = 0;
  const times = Array.from({ length: count }, (): number[] => []);
  for (const [index, own] of times.entries()) {
    polling.watch(async () => {
      own.push(now);
      await settle();
      return outcome(index);
    });
  }
  while (now < 60_000) {
    await settle();
    await settle();
    now += 100;
    context.mock.timers.tick(100);
  }
  context.mock.timers.reset();
  return times;
}

function longestGap(times: number[] = []): number {
  return Math.max(...[...times, 60_000].map((time, index) => time - (times[index - 1] ?? 0)));
}

test("the rate is bounded, the newest comes every 2 s, and none is left out", async (context) => {
  for (const count of [1, 4, 8, 40]) {
    const times = await pollFor(context, count, () => true);
    assert.ok(times.flat().length <= 121);
    assert.ok(longestGap(times.at(-1)) <= 2000);
    assert.ok(times.every((own) => longestGap(own) <= Math.max(2000, count * 700)));
  }
});

test("a subscription that is over is polled no more, and a 429 is waited out", async (context) => {
  assert.deepEqual(await pollFor(context, 1, () => false), [[0]]);
  const limited = () => {
    throw new ObliviousFetchError("unsealed", "", { status: 429, retryAfter: 25 });
  };
  assert.deepEqual((await pollFor(context, 3, limited)).flat().sort(), [0, 25_000, 50_000]);
});

test("a subscription that keeps failing starves no other", async (context) => {
  const [older] = await pollFor(context, 2, (index) => {
    if (index === 1) throw new ObliviousFetchError("bad-answer", "", { status: 500 });
    return true;
  });
  assert.ok(longestGap(older) <= 6000);
});
