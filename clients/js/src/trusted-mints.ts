// Which mints are trusted. The store is read for each call, so that all tabs of an app agree.

import { bytesToHex } from "@noble/hashes/utils.js";

import { checkAgreement } from "./agreement.js";
import { ObliviousFetchError } from "./errors.js";
import { type Anchor, contactMint } from "./first-contact.js";
import { isHex32 } from "./identity.js";
import { parseObject } from "./json.js";
import type { OpenStore } from "./store.js";
import { baseUrl } from "./urls.js";

const PREFIX = "oblivious-fetch:";

/** In hexadecimal, as a mint's info has it, or as its 32 bytes. */
type Identity = string | Uint8Array;

/** By their mints' URLs: in an object, a `Map` or a list of pairs. */
export type Identities = Record<string, Identity> | Iterable<readonly [string | URL, Identity]>;

export class TrustedMints {
  private readonly given = new Map<string, Anchor>();
  /** The contacts under way, so that two calls at once make only one. */
  private readonly contacts = new Map<string, Promise<void>>();

  constructor(
    private readonly relays: readonly string[],
    private readonly store: OpenStore,
    identities: Identities,
  ) {
    const pairs = Symbol.iterator in identities ? identities : Object.entries(identities);
    for (const [mint, identity] of pairs) {
      this.given.set(baseUrl(mint), { identity: readIdentity(identity) });
    }
  }

  async anchorOf(mint: string): Promise<Anchor | undefined> {
    const given = this.given.get(mint);
    if (given) return given;
    const stored = await this.store.get(PREFIX + mint);
    if (stored === undefined) return undefined;

    const { identity, keys } = parseObject(stored) ?? {};
    if (isHex32(identity)) return { identity };
    if (Array.isArray(keys) && keys.every(isHex32)) return { keys };
    // Taking it for absent would make the next `trust` contact the mint unasked.
    throw new ObliviousFetchError("untrusted", "The mint's stored identity is damaged; renew it.");
  }

  /** Asks the mint, and replaces what is stored only if that succeeds. */
  async contact(mint: string): Promise<void> {
    if (this.given.has(mint)) return;
    let contact = this.contacts.get(mint);
    if (!contact) {
      contact = this.learnAndStore(mint).finally(() => this.contacts.delete(mint));
      this.contacts.set(mint, contact);
    }
    await contact;
  }

  async forget(mint: string): Promise<void> {
    await this.store.delete(PREFIX + mint);
  }

  private async learnAndStore(mint: string): Promise<void> {
    await this.store.test(PREFIX + mint);
    const seen = await contactMint(mint);
    await checkAgreement(this.relays, mint, seen);
    await this.store.set(PREFIX + mint, JSON.stringify(seen.anchor));
  }
}

function readIdentity(given: Identity): string {
  const identity = typeof given === "string" ? given.trim().toLowerCase() : bytesToHex(given);
  if (!isHex32(identity)) throw new TypeError("An identity is 64 hexadecimal digits.");
  return identity;
}
