// Trying relays in turn, until one of them gives an answer that counts. The next try starts as soon
// as one fails, or when the latest has been silent for a while. Only an answer ends a try that is
// open, since anything else may be a relay's forgery. A relay that has failed rests before its next
// try, and its `Retry-After` binds no other.

import { untilAborted } from "./abort.js";
import { ObliviousFetchError } from "./errors.js";

/** How long a try may be silent before the next starts beside it. */
export const SILENCE = 10_000;
const FIRST_REST = 1000;
/** Long enough for a device to change networks. */
const LATER_REST = 4000;
/** The longest `Retry-After` that is waited for while the request may have been delivered. */
const LONGEST_REST = 30_000;

/** How often each relay is tried. */
export type Persistence = "once" | "repeated";

type Timer = ReturnType<typeof setTimeout>;

interface Tried<Relay> {
  relay: Relay;
  tries: number;
  open: number;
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
  /** Whether a try has failed in a way that a delivered request may. */
  private mayBeDelivered = false;

  constructor(
    relays: readonly Relay[],
    persistence: Persistence,
    private readonly over: AbortSignal,
    private readonly attempt: (relay: Relay) => Promise<void>,
    private readonly giveUp: (error: unknown) => void,
  ) {
    this.relays = relays.map((relay) => ({ relay, tries: 0, open: 0 }));
    const repeats = relays.length === 1 ? 4 : 3;
    this.maxTries = persistence === "once" ? 1 : repeats;
    over.addEventListener("abort", () => {
      clearTimeout(this.silence);
      for (const { rest } of this.relays) clearTimeout(rest);
    });
  }

  goOn(): void {
    if (this.silence !== undefined) return;
    // A silent connection to the only relay may be a dead one.
    const maxOpen = this.relays.length === 1 ? 2 : 1;
    const left = this.relays.filter(({ tries }) => tries < this.maxTries);
    const ready = left.filter(({ open, rest }) => open < maxOpen && rest === undefined);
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
    this.silence = setTimeout(() => {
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
    if (error.status !== 429 || tried.open > 0) this.mayBeDelivered = true;
    // A relay that has only refused is not worth a long wait.
    const patience = this.mayBeDelivered ? LONGEST_REST : FIRST_REST;
    const asked = (error.retryAfter ?? 0) * 1000;
    clearTimeout(tried.rest);
    if (asked > patience) {
      tried.tries = this.maxTries;
    } else {
      const rest = Math.max(tried.tries === 1 ? FIRST_REST : LATER_REST, asked);
      tried.rest = setTimeout(() => {
        tried.rest = undefined;
        this.goOn();
      }, rest);
    }
    this.endSilence();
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
