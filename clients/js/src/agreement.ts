// What the relays say of a mint that is not trusted yet: whether they serve it, and its identity.

import { codeOf, ObliviousFetchError } from "./errors.js";
import { type FirstContact, isNeighbours } from "./first-contact.js";
import { isHex32, signedUntil } from "./identity.js";
import { fetchCopy, type RelayCopy, walletUrl } from "./relay-copy.js";
import { firstAnswer } from "./tries.js";
import { isSecure } from "./urls.js";
import { Verifier } from "./verifier.js";

/**
 * False only if every relay has definitely refused the mint, or has only a gateway that is of no
 * use to it. It rejects for an outage.
 */
export async function canSeal(relays: readonly string[], mint: string): Promise<boolean> {
  const copy = await copyFor(relays, mint).catch((error: unknown) => {
    if (!isDefinite(error)) throw error;
  });
  return copy !== undefined && !isNeighbours(copy.statement ?? {}, mint);
}

/** The first relay's copy that may be the mint's. An outage counts for more than a refusal. */
export async function copyFor(relays: readonly string[], mint: string): Promise<RelayCopy> {
  if (!isSecure(new URL(mint))) throw notServed();
  const outages: unknown[] = [];
  async function askRelay(relay: string): Promise<RelayCopy> {
    try {
      const copy = await fetchCopy(walletUrl(relay, mint));
      if (hasAnotherPath(copy, mint)) throw notServed();
      return copy;
    } catch (error) {
      if (!isDefinite(error)) outages.push(error);
      throw error;
    }
  }
  return firstAnswer(relays, "once", undefined, askRelay).catch((error: unknown) => {
    if (outages.length > 0) throw outages[0];
    throw codeOf(error) === "unsupported-keys" ? error : notServed();
  });
}

/** Whether both the mint and the gateway's mint have a path, and the two differ. */
function hasAnotherPath({ statement }: RelayCopy, mint: string): boolean {
  const { origin, href } = new URL(mint);
  const path = statement?.mint_path;
  if (typeof path !== "string" || mint === origin) return false;
  const spelled = (url: string) => url.replace(/%(\w\w)/g, (_, hex: string) => fromHex(hex));
  return spelled(origin + path) !== spelled(href);
}

function fromHex(digits: string): string {
  return String.fromCharCode(parseInt(digits, 16));
}

function notServed(): ObliviousFetchError {
  const problem = "No relay serves this mint, so it was not contacted.";
  return new ObliviousFetchError("no-gateway", problem);
}

/** The identity that relays at `needed` different origins serve. The mint is not contacted. */
export function agreedIdentity(
  relays: readonly string[],
  mint: string,
  needed: number,
): Promise<string> {
  const originsOf = new Map<string, Set<string>>();
  return new Promise((resolve, reject) => {
    async function askRelay(relay: string): Promise<void> {
      const { key, statement = {} } = await new Verifier(relay, mint, { keys: [] }).fetchCopy();
      const { identity } = statement;
      if (!isHex32(identity) || isNeighbours(statement, mint)) return;
      signedUntil(statement, identity, key.digest, Date.now());
      const origins = (originsOf.get(identity) ?? new Set()).add(new URL(relay).origin);
      originsOf.set(identity, origins);
      if (origins.size >= needed) resolve(identity);
    }
    void Promise.allSettled(relays.map(askRelay)).then(() => {
      const problem = `Fewer than ${needed} relays serve the same identity for this mint.`;
      reject(new ObliviousFetchError("no-agreement", problem));
    });
  });
}

/**
 * What a mint has shown us directly must be what a relay shows everybody, or the mint could know
 * each user by an identity of their own. This throws if a relay disagrees and none agrees. Relays
 * that give no copy now stop nothing, since each call is held against the copy too.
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

function isDefinite(error: unknown): boolean {
  if (!(error instanceof ObliviousFetchError)) return false;
  return error.status === 403 || error.code === "no-gateway" || error.code === "unsupported-keys";
}
