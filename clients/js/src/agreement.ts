// What a mint has shown us directly must be what a relay shows everybody, or the mint could know
// each user by an identity of their own.

import { ObliviousFetchError } from "./errors.js";
import type { FirstContact } from "./first-contact.js";
import type { RelayCopy } from "./relay-copy.js";
import { firstAnswer } from "./tries.js";
import { Verifier } from "./verifier.js";

/**
 * Throws if a relay disagrees and none agrees. Relays that give no copy now stop nothing, since
 * each call is held against the copy too.
 */
export async function checkAgreement(
  relays: readonly string[],
  mint: string,
  seen: FirstContact,
): Promise<void> {
  const disagreements: unknown[] = [];
  async function askRelay(relay: string): Promise<void> {
    const verifier = new Verifier(relay, mint, seen.anchor);
    const copy = await verifier.fetchCopy();
    await compare(copy, seen, verifier).catch((error: unknown) => {
      disagreements.push(error);
      throw error;
    });
  }
  await firstAnswer(relays, "once", undefined, askRelay).catch(() => {
    if (disagreements.length > 0) throw disagreements[0];
  });
}

async function compare(copy: RelayCopy, seen: FirstContact, verifier: Verifier): Promise<void> {
  const { anchor, isStated } = seen;
  if (copy.hasNoStatement && isStated) {
    const problem = "The mint shows an identity of which the relay has no copy; try again later.";
    throw new ObliviousFetchError("unsigned-key", problem);
  }
  const isSame = "identity" in anchor && copy.statement?.identity === anchor.identity;
  // This has the relay replace a copy that is only stale, and throws if they still differ.
  if (copy.statement && !isSame) await verifier.current("key");
}
