// One call of an app to a trusted mint. A POST is handed to the relay once at most. A GET is sent a
// second time only if the first was refused and the gateway has signed a newer key.

import { untilAborted } from "./abort.js";
import type { InnerRequest, InnerResponse } from "./binary-http.js";
import { checkDateAccepted, clockLead, exchange, LARGEST_LEAD } from "./exchange.js";
import { mayBeStaleKey, type Verified, type Verifier } from "./verifier.js";

/** The gateway's window of four minutes after the date, and half a minute to reach the mint. */
const MAY_START_FOR = 4.5 * 60_000;

export class Call {
  /** The request's date and key, once the relay has it. */
  private sent: { date: number; verified: Verified } | undefined;

  constructor(
    private readonly verifier: Verifier,
    private readonly request: InnerRequest,
    private readonly signal: AbortSignal | undefined,
  ) {}

  /** Until when the request may start at the mint, by this device's clock; 0 if it was not sent. */
  get mayStartUntil(): number {
    if (!this.sent) return 0;
    if ("keys" in this.verifier.anchor) return Infinity;
    const { date, verified } = this.sent;
    return date + Math.max(MAY_START_FOR + (verified.clockLead ?? LARGEST_LEAD), 0);
  }

  async run(): Promise<InnerResponse> {
    const verified = await this.verifiedKey();
    try {
      return await this.send(verified);
    } catch (error) {
      if (this.request.method !== "GET" || !mayBeStaleKey(error)) throw error;
      const newer = await this.verifiedKey();
      if (newer.key.digest === verified.key.digest) throw error;
      return await this.send(newer);
    }
  }

  private verifiedKey(): Promise<Verified> {
    const need = this.request.method === "GET" ? "key" : "key and clock";
    return untilAborted(this.signal, () => this.verifier.current(need));
  }

  private async send(verified: Verified): Promise<InnerResponse> {
    const { verifier, request, signal } = this;
    const onSending = (date: number) => {
      this.sent = { date, verified };
    };
    try {
      const { url } = verifier;
      const response = await exchange({ url, key: verified.key, request, signal, onSending });
      // Only a success shows that the gateway takes our date, and this mint's calls at all.
      if (response.status < 300) verified.clockLead = clockLead(response) ?? verified.clockLead;
      checkDateAccepted(response);
      return response;
    } catch (error) {
      verifier.learnFrom(error);
      throw error;
    }
  }
}
