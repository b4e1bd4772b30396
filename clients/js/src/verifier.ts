// Finds the key to seal to, for one mint. It is the first usable one in the relay's copy, which all
// of the relay's clients share. Until the mint's anchor covers that key, nothing is sealed to it
// but a request for the info. That also tests the clock, and has the relay replace a stale copy.
// Calls that need a key at the same time share one verification.

import { dateAt } from "./binary-http.js";
import { ObliviousFetchError } from "./errors.js";
import { clockLead, LARGEST_LEAD, post, sealRequest } from "./exchange.js";
import type { Anchor } from "./first-contact.js";
import { isHex32, signedUntil } from "./identity.js";
import { decodeText, type JsonObject } from "./json.js";
import type { Key } from "./key-configs.js";
import { ohttpEntry } from "./mint-info.js";
import { fetchCopy, type RelayCopy, walletUrl } from "./relay-copy.js";

const KEEP_KEYS = 60_000;

/** What a call needs before it is sealed. */
export type Need = "key" | "key and clock";

export interface Verified {
  key: Key;
  /** When the key must be verified again. */
  until: number;
  /** How far our clock was ahead of the gateway's, at most, at its last answer, if it gave one. */
  clockLead: number | undefined;
}

export class Verifier {
  url: string;
  private verified: Verified | undefined;
  private keysReadAt = 0;
  private underWay: Promise<Verified> | undefined;

  constructor(
    relay: string,
    private readonly mint: string,
    private readonly anchor: Anchor,
  ) {
    this.url = walletUrl(relay, mint);
  }

  async current(need: Need): Promise<Verified> {
    const now = Date.now();
    const areKeysFresh = now >= this.keysReadAt && now < this.keysReadAt + KEEP_KEYS;
    let verified = areKeysFresh ? this.unexpired() : undefined;
    // The verification that is under way may be for a call that needs less.
    while (!verified || !meets(verified, need)) {
      this.underWay ??= this.refresh(need).finally(() => {
        this.underWay = undefined;
      });
      verified = await this.underWay;
    }
    return verified;
  }

  /** Makes the next call start over, if `error` casts doubt on the key or the clock. */
  learnFrom(error: unknown): void {
    if (mayBeStaleKey(error)) this.keysReadAt = 0;
    if (error instanceof ObliviousFetchError && error.code === "clock") this.verified = undefined;
  }

  /** Where the origin alone leads to a neighbour, a mint at the root names its empty path. */
  async fetchCopy(): Promise<RelayCopy> {
    const copy = await fetchCopy(this.url);
    if (copy.statement?.mint_path === undefined || this.url.includes("?")) return copy;
    this.url += "?mint_path=";
    return fetchCopy(this.url);
  }

  private unexpired(): Verified | undefined {
    return this.verified && dateAt(Date.now()) < this.verified.until ? this.verified : undefined;
  }

  private async refresh(need: Need): Promise<Verified> {
    const copy = await this.fetchCopy();
    try {
      this.verified = await this.verify(copy, need);
    } catch (error) {
      if (!mayBeStaleKey(error)) throw error;
      // The gateway's refusal makes the relay fetch its copy again.
      const newer = await this.fetchCopy();
      if (newer.key.digest === copy.key.digest) throw error;
      this.verified = await this.verify(newer, need);
    }
    this.keysReadAt = Date.now();
    return this.verified;
  }

  private async verify({ key, statement }: RelayCopy, need: Need): Promise<Verified> {
    const known = this.unexpired();
    if (known?.key.digest === key.digest && meets(known, need)) return known;
    if (statement && need === "key") {
      try {
        return { key, until: this.coveredUntil(key, statement), clockLead: undefined };
      } catch {
        // The copy may be stale, or the clock wrong. The request below shows either.
      }
    }
    if (!statement && "keys" in this.anchor && !this.anchor.keys.includes(key.digest)) {
      const problem = "The gateway's keys have changed, or the relay is forging them.";
      throw new ObliviousFetchError("stale-keys", problem);
    }

    const url = new URL(`${this.mint}/v1/info`);
    const request = { method: "GET", url, headers: new Headers(), body: new Uint8Array() };
    const response = await post(this.url, await sealRequest(key, request));
    const { status } = response;
    if (status !== 200) {
      const problem = `The mint's info came with status ${status}.`;
      throw new ObliviousFetchError("bad-answer", problem, { status });
    }
    // All clients get the same statement, so where there is one, nothing else counts.
    const entry = ohttpEntry(decodeText(response.body));
    const isDraft = !statement && "keys" in this.anchor && !isHex32(entry.identity);
    const until = isDraft ? inAnHour() : this.coveredUntil(key, statement ?? entry);
    return { key, until, clockLead: clockLead(response) ?? LARGEST_LEAD };
  }

  private coveredUntil(key: Key, signed: JsonObject): number {
    if ("keys" in this.anchor) {
      const problem = "The mint showed no identity, but the relay's gateway has one.";
      throw new ObliviousFetchError("identity-changed", problem);
    }
    return Math.min(signedUntil(signed, this.anchor.identity, key.digest, Date.now()), inAnHour());
  }
}

/** Gateways refuse an old key with one of these. A relay can forge them, so they prove nothing. */
export function mayBeStaleKey(error: unknown): boolean {
  if (!(error instanceof ObliviousFetchError) || error.code !== "unsealed") return false;
  return error.status === 400 || error.status === 401 || error.status === 422;
}

/** The latest time at which a key is verified again. */
function inAnHour(): number {
  return dateAt(Date.now()) + 60 * 60_000;
}

function meets(verified: Verified, need: Need): boolean {
  return need === "key" || verified.clockLead !== undefined;
}
