// Until when a swap or a melt that has no answer may still start at one mint. Apps release ecash
// when the mint says "unpaid" or "unspent", so until then those words must not reach them. The
// deadlines are in the store, so that they hold after a reload and in the app's other tabs.

import { untilAborted } from "./abort.js";
import type { InnerResponse } from "./binary-http.js";
import { ObliviousFetchError } from "./errors.js";
import { decodeText, parseObject } from "./json.js";
import type { OpenStore } from "./store.js";
import { asksForState } from "./urls.js";

const PREFIX = "oblivious-fetch-deadlines:";
/** No deadline is set further ahead. One that seems to be was set by a wrong clock. */
const FURTHEST = 10 * 60_000;

/** By a random name for each request. */
type Stored = Record<string, number>;

export class Deadlines {
  private readonly key: string;
  /** The latest change, after which the next is made, so that none undoes another. */
  private changing: Promise<unknown> = Promise.resolve();
  /** Ours, in case another tab has written over them where there are no locks. */
  private own: Stored = {};

  constructor(
    private readonly store: OpenStore,
    mint: string,
  ) {
    this.key = PREFIX + mint;
  }

  /** Stores `deadline`, and resolves to a function that clears it. */
  async add(deadline: number, signal: AbortSignal | undefined): Promise<() => Promise<void>> {
    const name = Math.random().toString(36).slice(2);
    // If this fails the deadline stays, which is safe, and the mint's answer must not be lost.
    const clear = () => this.change(name, 0).catch(() => undefined);
    try {
      await untilAborted(signal, () => this.change(name, deadline));
    } catch (error) {
      void clear();
      throw error;
    }
    return clear;
  }

  /** Gives the answer of `ask`, unless a payment may yet make that false. */
  async guard(
    url: URL,
    ask: () => Promise<InnerResponse>,
    signal: AbortSignal | undefined,
  ): Promise<InnerResponse> {
    if (!asksForState(url)) return ask();
    const sentAt = Date.now();
    const stored = async () => Object.values(await untilAborted(signal, () => this.read(sentAt)));
    // A relay may hold the answer until a deadline has been cleared, or a new one has been set.
    const before = await stored();
    const response = await ask();
    if (!/"UN(PAID|SPENT)"/i.test(decodeText(response.body))) return response;
    const after = await stored();
    if (before.length + after.length === 0) return response;
    throw undecided(after);
  }

  async rejectIfUndecided(): Promise<void> {
    const deadlines = Object.values(await this.read(Date.now()));
    if (deadlines.length > 0) throw undecided(deadlines);
  }

  private async change(name: string, deadline: number): Promise<void> {
    const write = async () => {
      const now = Date.now();
      this.own = current({ ...this.own, [name]: deadline }, now);
      const deadlines = current({ ...(await this.read(now)), [name]: deadline }, now);
      if (Object.keys(deadlines).length === 0) {
        await this.store.empty(this.key);
      } else {
        await this.store.set(this.key, JSON.stringify(deadlines));
      }
    };
    const { locks } = (globalThis as { navigator?: Partial<Navigator> }).navigator ?? {};
    const changed = this.changing.then(() => (locks ? locks.request(this.key, write) : write()));
    this.changing = changed.catch(() => undefined);
    await changed;
  }

  private async read(now: number): Promise<Stored> {
    const stored = parseObject((await this.store.get(this.key)) ?? "");
    return current({ ...stored, ...this.own }, now);
  }
}

function undecided(deadlines: number[]): ObliviousFetchError {
  const deadline = Math.max(Date.now(), ...deadlines);
  const until = new Date(deadline).toUTCString();
  const problem = `A payment at this mint was undecided; ask again after ${until}.`;
  return new ObliviousFetchError("undecided", problem, { mayStartUntil: deadline });
}

/** The deadlines that had not passed at `time`. */
function current(deadlines: Record<string, unknown>, time: number): Stored {
  const kept: Stored = {};
  for (const [name, deadline] of Object.entries(deadlines)) {
    const isCurrent =
      typeof deadline === "number" && deadline > time && deadline <= Date.now() + FURTHEST;
    if (isCurrent) kept[name] = deadline;
  }
  return kept;
}
