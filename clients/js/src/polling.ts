// Polls one mint for all of an app's subscriptions, at a bounded rate. Each gets a turn every two
// seconds while that rate allows. The newest comes first, since the user is waiting for that one.

import { codeOf, ObliviousFetchError } from "./errors.js";

const BETWEEN_POLLS = 500;
const TICKS_BETWEEN_TURNS = 4;
/** A rest after a failure, or the longest one that a relay or the mint can ask for, in seconds. */
const REST = 3;
const LONGEST_REST = 60;

/** Asks the mint once, and resolves to whether to go on. */
export type Poll = () => Promise<boolean>;

interface Watch {
  poll: Poll;
  /** The tick at which its next turn comes; `Infinity` while it is being polled. */
  due: number;
}

export class Polling {
  /** The oldest comes first. */
  private readonly watches = new Set<Watch>();
  private ticks = 0;
  private restsUntil = 0;
  private isTicking = false;

  /** Returns a function that ends it. */
  watch(poll: Poll): () => void {
    const watch = { poll, due: this.ticks };
    this.watches.add(watch);
    if (!this.isTicking) this.tick();
    return () => this.watches.delete(watch);
  }

  private tick(): void {
    this.isTicking = this.watches.size > 0;
    if (!this.isTicking) return;
    this.ticks++;
    setTimeout(() => {
      this.tick();
    }, BETWEEN_POLLS);
    if (this.ticks < this.restsUntil) return;
    const newest = [...this.watches].pop();
    const due = [...this.watches].filter((watch) => watch.due <= this.ticks);
    const [longestDue] = due.sort((one, other) => one.due - other.due);
    const next = newest && due.includes(newest) ? newest : longestDue;
    if (next) void this.run(next);
  }

  private async run(watch: Watch): Promise<void> {
    const started = this.ticks;
    watch.due = Infinity;
    try {
      if (!(await watch.poll())) this.watches.delete(watch);
    } catch (error) {
      const asked = error instanceof ObliviousFetchError ? error.retryAfter : undefined;
      const seconds = Math.min(asked ?? REST, LONGEST_REST);
      const isOwnTrouble = codeOf(error) === "undecided";
      if (!isOwnTrouble) this.restsUntil = this.ticks + (seconds * 1000) / BETWEEN_POLLS;
    }
    // Counted from the end of a rest, so that one which keeps failing lets the others go first.
    watch.due = Math.max(started, this.restsUntil) + TICKS_BETWEEN_TURNS;
  }
}
