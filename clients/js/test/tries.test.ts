// Which relay is tried when, on a clock that the test moves.

import assert from "node:assert/strict";
import { test, type TestContext } from "node:test";
import { setImmediate as settle } from "node:timers/promises";

import { ObliviousFetchError } from "../src/index.js";
import { firstAnswer } from "../src/tries.js";

/** What a relay does with a try. */
type Does = { answerAfter: number } | { status: number; retryAfter?: number } | "be down" | "hold";

const FAIL = { status: 504 };
const limit = (retryAfter: number) => ({ status: 429, retryAfter });

/** Each relay repeats the last thing that it does. Gives each try's relay and second. */
async function run(context: TestContext, relays: Does[][], signal?: AbortSignal) {
  context.mock.timers.enable({ apis: ["setTimeout"] });
  let second = 0;
  const tries: [number, number][] = [];
  const signals: AbortSignal[] = [];
  async function attempt(does: Does[], over: AbortSignal): Promise<string> {
    const index = relays.indexOf(does);
    const now = does[tries.filter(([relay]) => relay === index).length] ?? does.at(-1) ?? "hold";
    tries.push([index, second]);
    signals.push(over);
    if (now === "hold") return new Promise(() => undefined);
    if (now === "be down") throw new ObliviousFetchError("unreachable", "");
    if ("status" in now) throw new ObliviousFetchError("unsealed", "", now);
    await new Promise((resolve) => setTimeout(resolve, now.answerAfter * 1000));
    return `relay ${index}`;
  }
  const outcome = firstAnswer(relays, "repeated", signal, attempt).catch(
    (error: unknown) => (error as ObliviousFetchError).status ?? "no status",
  );
  while (second < 400) {
    await settle();
    second++;
    context.mock.timers.tick(1000);
  }
  context.mock.timers.reset();
  const result = { outcome: await outcome, tries };
  assert.ok(signals.every(({ aborted }) => aborted));
  return result;
}

test("whatever one relay does, the other is tried in time and is awaited", async (context) => {
  for (const dishonest of [FAIL, limit(1), limit(Infinity), "be down", "hold"] as const) {
    const { outcome, tries } = await run(context, [[dishonest], [FAIL, { answerAfter: 300 }]]);
    assert.equal(outcome, "relay 1");
    assert.deepEqual(tries[1], [1, dishonest === "hold" ? 10 : 0]);
    assert.ok(tries.length <= 8);
    assert.equal((await run(context, [[{ answerAfter: 300 }], [dishonest]])).outcome, "relay 0");
  }
});

test("an only relay is tried a few times", async (context) => {
  const seconds = async (...does: Does[]) => (await run(context, [does])).tries.map(([, at]) => at);
  assert.deepEqual(await seconds(FAIL), [0, 1, 5, 9]);
  assert.deepEqual(await seconds("hold", { answerAfter: 1 }), [0, 10]);
  assert.deepEqual(await seconds({ answerAfter: 80 }), [0, 10]);
  assert.deepEqual(await seconds("hold", "hold", { answerAfter: 1 }), [0, 10, 100]);
  assert.deepEqual(await seconds("be down"), [0, 1, 7, 27]);
  assert.deepEqual(await seconds({ answerAfter: 9 }), [0]);
  assert.deepEqual(await seconds(limit(7)), [0]);
  assert.deepEqual(await seconds(FAIL, limit(7), { answerAfter: 1 }), [0, 1, 8]);
});

test("a relay's 429 is waited out while another holds the request", async (context) => {
  assert.equal((await run(context, [["hold"], [limit(7), { answerAfter: 1 }]])).outcome, "relay 1");
  assert.equal((await run(context, [[limit(7), { answerAfter: 1 }], [FAIL]])).outcome, "relay 0");
});

test("a 429 is reported if no relay took the request", async (context) => {
  assert.equal((await run(context, [["be down"], [{ status: 403 }], [limit(60)]])).outcome, 429);
  assert.equal((await run(context, [[FAIL, limit(60)], [limit(60)]])).outcome, 504);
});

test("the tries end when the app gives up", async (context) => {
  const controller = new AbortController();
  queueMicrotask(() => {
    controller.abort();
  });
  assert.equal((await run(context, [["hold"], [FAIL]], controller.signal)).tries.length, 1);
});
