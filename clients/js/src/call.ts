// One call of an app to a trusted mint, through the first relay that works. A call that changes
// something is sealed only once. A gateway that has an identity runs those bytes once and keeps the
// answer, so they are sent again until that is collected. Any other call is sealed for each try.

import type { InnerRequest, InnerResponse } from "./binary-http.js";
import type { Deadlines } from "./deadlines.js";
import { aborted } from "./errors.js";
import { clockLead, LARGEST_LEAD, type Sealed, sealRequest } from "./exchange.js";
import type { Link } from "./link.js";
import { firstAnswer, type Persistence } from "./tries.js";
import { onlyReads, spends } from "./urls.js";
import { mayBeStaleKey, type Need, type Verified } from "./verifier.js";

/** The gateway's window of four minutes after the date, and half a minute to reach the mint. */
const MAY_START_FOR = 4.5 * 60_000;

/** A trusted mint, and the ways to it. */
export interface Destination {
  /** In the app's order. */
  links: Link[];
  /** None at a gateway that has no identity, and so gives a request no deadline. */
  deadlines: Deadlines | undefined;
}

export class Call {
  /** Until when the request may start at the mint, by this device's clock; 0 if it was not sent. */
  mayStartUntil = 0;
  private links: Link[];
  private readonly deadlines: Deadlines | undefined;

  constructor(
    { links, deadlines }: Destination,
    private readonly request: InnerRequest,
    private readonly signal: AbortSignal | undefined,
  ) {
    this.links = [...links].sort((one, other) => +one.hasJustFailed - +other.hasJustFailed);
    this.deadlines = deadlines;
  }

  run(): Promise<InnerResponse> {
    const { request, deadlines, signal } = this;
    const isGet = request.method === "GET";
    if (!isGet && !onlyReads(request.url)) return this.sendSealedOnce();
    const need = isGet ? "key" : "key and clock";
    const asking = () =>
      this.first(isGet ? "once" : "repeated", (link, over) => this.ask(link, need, over));
    return deadlines ? deadlines.guard(request.url, asking, signal) : asking();
  }

  /** Seals the call, and once more if the gateway has a newer key. */
  private async ask(link: Link, need: Need, over: AbortSignal): Promise<InnerResponse> {
    const send = async (verified: Verified) =>
      this.post(link, verified, await sealRequest(verified.key, this.request), over);
    const verified = await link.verifier.current(need);
    try {
      return await send(verified);
    } catch (error) {
      if (!mayBeStaleKey(error)) throw error;
      const newer = await link.verifier.current(need);
      if (newer.key.digest === verified.key.digest) throw error;
      return await send(newer);
    }
  }

  private async sendSealedOnce(): Promise<InnerResponse> {
    const { request, deadlines, signal } = this;
    const { first, verified } = await this.first("once", async (link) => {
      return { first: link, verified: await link.verifier.current("key and clock") };
    });
    // A gateway with no identity may run every copy.
    this.links = [first, ...(deadlines ? this.links.filter((link) => link !== first) : [])];
    const sealed = await sealRequest(verified.key, request);
    const collect = () =>
      this.first(deadlines ? "repeated" : "once", (link, over) =>
        this.post(link, verified, sealed, over),
      );
    if (!deadlines || !spends(request.url)) return collect();

    const clear = await deadlines.add(this.deadlineOf(sealed, verified), signal);
    try {
      const response = await collect();
      // With these the gateway says that it lost touch with the mint.
      if (response.status !== 502 && response.status !== 504) await clear();
      return response;
    } catch (error) {
      if (this.mayStartUntil === 0) await clear();
      throw error;
    }
  }

  private async post(
    link: Link,
    verified: Verified,
    sealed: Sealed,
    over: AbortSignal,
  ): Promise<InnerResponse> {
    if (over.aborted) throw aborted(over);
    this.mayStartUntil = Math.max(this.mayStartUntil, this.deadlineOf(sealed, verified));
    const response = await link.post(sealed, over);
    // Only a success shows that the gateway takes our date, and this mint's calls at all.
    if (response.status < 300) verified.clockLead = clockLead(response) ?? verified.clockLead;
    return response;
  }

  private deadlineOf({ date }: Sealed, { clockLead = LARGEST_LEAD }: Verified): number {
    if (!this.deadlines) return Infinity;
    return date + MAY_START_FOR + Math.min(Math.max(clockLead, 0), LARGEST_LEAD);
  }

  private first<T>(
    persistence: Persistence,
    attempt: (link: Link, over: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const watched = (link: Link, over: AbortSignal) => link.watch(attempt(link, over), over);
    return firstAnswer(this.links, persistence, this.signal, watched);
  }
}
