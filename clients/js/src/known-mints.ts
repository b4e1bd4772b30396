// How each mint is reached: sealed, with the anchor for its keys, or directly. Only the app changes
// that. The store is read for each call, so that all tabs of an app agree.

import { bytesToHex } from "@noble/hashes/utils.js";

import { Deadlines } from "./deadlines.js";
import { ObliviousFetchError } from "./errors.js";
import type { Anchor } from "./first-contact.js";
import { isHex32 } from "./identity.js";
import { parseObject } from "./json.js";
import type { OpenStore } from "./store.js";
import { baseUrl } from "./urls.js";

const PREFIX = "oblivious-fetch:";

/** In hexadecimal, as a gateway's statement has it, or as its 32 bytes. */
type Identity = string | Uint8Array;

/** By their mints' URLs: in an object, a `Map` or a list of pairs. */
export type Identities = Record<string, Identity> | Iterable<readonly [string | URL, Identity]>;

export type Choice = Anchor | "direct";

export class KnownMints {
  private readonly given = new Map<string, Anchor>();

  constructor(
    private readonly store: OpenStore,
    identities: Identities,
  ) {
    const pairs = Symbol.iterator in identities ? identities : Object.entries(identities);
    for (const [mint, identity] of pairs) {
      this.given.set(baseUrl(mint), { identity: readIdentity(identity) });
    }
  }

  /** Whether the app ships the mint's identity, which nothing stored overrides. */
  isGiven(mint: string): boolean {
    return this.given.has(mint);
  }

  async get(mint: string): Promise<Choice | undefined> {
    const given = this.given.get(mint);
    if (given) return given;
    const stored = await this.store.get(PREFIX + mint);
    if (stored === undefined) return undefined;

    const { identity, keys, direct } = parseObject(stored) ?? {};
    if (isHex32(identity)) return { identity };
    if (Array.isArray(keys) && keys.every(isHex32)) return { keys };
    if (direct === true) return "direct";
    // Taking it for absent would make the next `trust` contact the mint unasked.
    throw new ObliviousFetchError("untrusted", "The mint's stored identity is damaged; renew it.");
  }

  async set(mint: string, choice: Choice): Promise<void> {
    // Nothing would hold back a direct "unpaid".
    if (choice === "direct") await new Deadlines(this.store, mint).rejectIfUndecided();
    const entry = choice === "direct" ? { direct: true } : choice;
    await this.store.set(PREFIX + mint, JSON.stringify(entry));
  }

  /** Rejects unless a choice for `mint` could be stored. */
  testStore(mint: string): Promise<void> {
    return this.store.test(PREFIX + mint);
  }

  forget(mint: string): Promise<void> {
    return this.store.delete(PREFIX + mint);
  }
}

function readIdentity(given: Identity): string {
  const identity = typeof given === "string" ? given.trim().toLowerCase() : bytesToHex(given);
  if (!isHex32(identity)) throw new TypeError("An identity is 64 hexadecimal digits.");
  return identity;
}
