// Coming to know a mint. The store is tested and the relays are asked before the mint is contacted,
// so that it sees the user's address only where that is of use.

import { agreedIdentity, canSeal, checkAgreement, copyFor } from "./agreement.js";
import { codeOf, ObliviousFetchError } from "./errors.js";
import { contactMint, type FirstContact } from "./first-contact.js";
import type { Choice, KnownMints } from "./known-mints.js";
import { shared } from "./shared.js";

export interface NewMint {
  mint: string;
  /** False only if every relay has refused this mint. That is only the relays' word. */
  canSeal: boolean;
}

export type Decision = "seal" | "direct" | "refuse";

export interface Settings {
  relays: readonly string[];
  agreeingRelays: number | undefined;
  onNewMint: ((mint: NewMint) => Decision | Promise<Decision>) | undefined;
}

export class NewMints {
  private readonly decisions = new Map<string, Promise<Choice>>();
  private readonly trustings = new Map<string, Promise<void>>();
  /** What a mint has shown that is not stored yet. It is not asked again for that. */
  private readonly seen = new Map<string, FirstContact>();
  /** The mints that have shown no gateway, whatever a relay says. Only `trust` asks them again. */
  private readonly withoutGateway = new Map<string, unknown>();

  constructor(
    private readonly known: KnownMints,
    private readonly settings: Settings,
  ) {
    const { relays, agreeingRelays } = settings;
    if (agreeingRelays === undefined) return;
    const origins = new Set(relays.map((relay) => new URL(relay).origin)).size;
    if (!Number.isInteger(agreeingRelays) || agreeingRelays < 2 || agreeingRelays > origins) {
      throw new TypeError("agreeingRelays must be 2 or more, with as many relays' origins.");
    }
  }

  /** Asks the app what to do with an unknown mint. All calls that wait share the answer. */
  decide(mint: string): Promise<Choice> {
    return shared(this.decisions, mint, () => this.askApp(mint));
  }

  /** Learns the mint's anchor, and replaces what is stored only if that succeeds. */
  trust(mint: string): Promise<void> {
    return shared(this.trustings, mint, async () => {
      await this.known.testStore(mint);
      await copyFor(this.settings.relays, mint);
      await this.learn(mint);
    });
  }

  /** Makes the next `trust` ask the mint anew. */
  forget(mint: string): void {
    this.seen.delete(mint);
  }

  private async askApp(mint: string): Promise<Choice> {
    const { relays, onNewMint } = this.settings;
    if (!onNewMint) throw untrusted();
    // A decision may have ended since the caller looked.
    const decided = await this.known.get(mint);
    if (decided) return decided;
    await this.known.testStore(mint);
    const decision: unknown = await onNewMint({ mint, canSeal: await canSeal(relays, mint) });
    if (decision === "refuse") throw new ObliviousFetchError("untrusted", "The mint was refused.");
    if (decision !== "seal" && decision !== "direct") {
      throw new TypeError('onNewMint must return "seal", "direct" or "refuse".');
    }
    // Another tab, or the app itself, may have chosen while the user was being asked.
    if (!(await this.known.get(mint))) {
      if (decision === "seal" && this.withoutGateway.has(mint)) throw this.withoutGateway.get(mint);
      await (decision === "seal" ? this.trust(mint) : this.known.set(mint, "direct"));
    }
    const choice = await this.known.get(mint);
    if (!choice) throw untrusted();
    return choice;
  }

  private async learn(mint: string): Promise<void> {
    const { relays, agreeingRelays } = this.settings;
    if (agreeingRelays !== undefined) {
      const identity = await agreedIdentity(relays, mint, agreeingRelays);
      const stored = await this.known.get(mint);
      const isSame =
        typeof stored === "object" && "identity" in stored && stored.identity === identity;
      if (typeof stored === "object" && !isSame) {
        const problem = "The relays' word never replaces a stored identity; forget the mint first.";
        throw new ObliviousFetchError("identity-changed", problem);
      }
      await this.known.set(mint, { identity });
      return;
    }
    const seen = this.seen.get(mint) ?? (await this.contact(mint));
    this.seen.set(mint, seen);
    await checkAgreement(relays, mint, seen);
    await this.known.set(mint, seen.anchor);
    this.seen.delete(mint);
  }

  private contact(mint: string): Promise<FirstContact> {
    this.withoutGateway.delete(mint);
    return contactMint(mint).catch((error: unknown) => {
      if (codeOf(error) === "no-gateway") this.withoutGateway.set(mint, error);
      throw error;
    });
  }
}

export function untrusted(): ObliviousFetchError {
  return new ObliviousFetchError("untrusted", "The URL is not a trusted mint's; call trust first.");
}
