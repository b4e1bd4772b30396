// Trying relays in turn, until one of them gives an answer that counts. The next try starts as soon
// as one fails, or when the latest has been silent for a while. Only an answer ends a try that is
// open, since anything else may be a relay's forgery. A relay that has failed rests before its next
// try, and its `Retry-After` binds no other.

import { untilAborted } from "./abort.js";
import { ObliviousFetchError } from "./errors.js";

/** How long a try may be silent before the next starts beside it. */
export const SILENCE = 10_000;
/** How long until a relay whose tries are all silent gets another, as they may be dead. */
const LONG_SILENCE = 90_000;
/** A relay's rests after its failures. It has one try more than there are rests. */
const RESTS = [1000, 4000, 4000];
/** The same where no answer came at all, which may mean that the device is changing networks. */
const RESTS_WHILE_OFFLINE = [1000, 6000, 20_000];
/** The longest `Retry-After` that is waited for, and the same if the request was only refused. */
const PATIENCE = 30_000;
const PATIENCE_WITH_REFUSALS = 1000;

/** How often each relay is tried. */
export type Persistence = "once" | "repeated";

type Timer = ReturnType<typeof setTimeout>;

interface Tried<Relay> {
  relay: Relay;
  tries: number;
  open: number;
  /** How long it has asked us to wait. */
  asked: number;
  /** It runs while the relay rests. */
  rest?: Timer | undefined;
}

/** The first success of `attempt`, whose signal then ends the tries that are still open. */
export async function firstAnswer<Relay, Answer>(
  relays: readonly Relay[],
  persistence: Persistence,
  signal: AbortSignal | undefined,
  attempt: (relay: Relay, over: AbortSignal) => Promise<Answer>,
): Promise<Answer> {
  const over = new AbortController();
  const trying = () =>
    new Promise<Answer>((resolve, reject) => {
      const start = (relay: Relay) => attempt(relay, over.signal).then(resolve);
      new Schedule(relays, persistence, over.signal, start, reject).goOn();
    });
  try {
    return await untilAborted(signal, trying);
  } finally {
    over.abort();
  }
}

class Schedule<Relay> {
  private readonly relays: Tried<Relay>[];
  private readonly maxTries: number;
  /** It runs while the latest try is left alone. */
  private silence: Timer | undefined;
  /** The error to report, if no try succeeds. */
  private weightiest: ObliviousFetchError | undefined;
  /** Whether a try was silent, or has failed in a way that a delivered request may. */
  private mayBeDelivered = false;

  constructor(
    relays: readonly Relay[],
    persistence: Persistence,
    private readonly over: AbortSignal,
    private readonly attempt: (relay: Relay) => Promise<void>,
    private readonly giveUp: (error: unknown) => void,
  ) {
    this.relays = relays.map((relay) => ({ relay, tries: 0, open: 0, asked: 0 }));
    this.maxTries = persistence === "once" ? 1 : RESTS.length + 1;
    over.addEventListener("abort", () => {
      clearTimeout(this.silence);
      for (const { rest } of this.relays) clearTimeout(rest);
    });
  }

  goOn(): void {
    if (this.silence !== undefined) return;
    const patience = this.mayBeDelivered ? PATIENCE : PATIENCE_WITH_REFUSALS;
    const left = this.relays.filter(
      ({ tries, asked }) => tries < this.maxTries && asked <= patience,
    );
    const ready = left.filter(({ rest }) => rest === undefined);
    const [next] = ready.sort((one, other) => one.tries - other.tries);
    if (next) {
      this.start(next);
    } else if (left.length === 0 && this.relays.every(({ open }) => open === 0)) {
      this.giveUp(this.weightiest);
    }
  }

  private start(tried: Tried<Relay>): void {
    tried.tries++;
    tried.open++;
    // An only relay stands in for the next one too.
    if (this.relays.length > 1 || tried.open > 1) this.rest(tried, LONG_SILENCE);
    this.silence = setTimeout(() => {
      this.mayBeDelivered = true;
      this.endSilence();
    }, SILENCE);
    this.attempt(tried.relay).catch((error: unknown) => {
      if (!(error instanceof ObliviousFetchError)) this.giveUp(error);
      else if (!this.over.aborted) this.noteFailure(tried, error);
    });
  }

  private noteFailure(tried: Tried<Relay>, error: ObliviousFetchError): void {
    tried.open--;
    if (!this.weightiest || weight(error) > weight(this.weightiest)) this.weightiest = error;
    if (error.status !== 429) this.mayBeDelivered = true;
    tried.asked = (error.retryAfter ?? 0) * 1000;
    const rests = error.code === "unreachable" ? RESTS_WHILE_OFFLINE : RESTS;
    this.rest(tried, Math.max(rests[tried.tries - 1] ?? 0, Math.min(tried.asked, PATIENCE)));
    this.endSilence();
  }

  private rest(tried: Tried<Relay>, milliseconds: number): void {
    clearTimeout(tried.rest);
    tried.rest = setTimeout(() => {
      tried.rest = undefined;
      this.goOn();
    }, milliseconds);
  }

  private endSilence(): void {
    clearTimeout(this.silence);
    this.silence = undefined;
    this.goOn();
  }
}

/** Which of several errors is reported: the one that says most of the request's fate. */
function weight({ code, status }: ObliviousFetchError): number {
  if (status === 403 || status === 404) return 0;
  if (code === "unreachable") return 1;
  return status === 429 ? 2 : 3;
}
