// A gateway's signature over its keys, as docs/protocol.md gives it.

import { ed25519 } from "@noble/curves/ed25519.js";
import { concatBytes, hexToBytes, utf8ToBytes } from "@noble/hashes/utils.js";

import { dateAt } from "./binary-http.js";
import { ObliviousFetchError } from "./errors.js";
import type { JsonObject } from "./json.js";

/** Identities and the digests of keys are both 32 bytes in hexadecimal. */
export function isHex32(value: unknown): value is string {
  return typeof value === "string" && /^[0-9a-f]{64}$/.test(value);
}

/** Returns until when `identity` vouches for the key with this digest, or throws. */
export function signedUntil(
  entry: JsonObject,
  identity: string,
  digest: string,
  now: number,
): number {
  if (entry.identity !== identity) {
    const problem = isHex32(entry.identity)
      ? "The relay shows another identity than the mint did; it has changed, or one of them cheats."
      : "The gateway's identity is gone, or the relay is too old to pass it on.";
    throw new ObliviousFetchError("identity-changed", problem);
  }
  const { keys, expires, signature } = entry;
  const isSigned =
    Array.isArray(keys) &&
    keys.every(isHex32) &&
    keys.includes(digest) &&
    typeof expires === "number" &&
    typeof signature === "string" &&
    isValid(signature, identity, expires, keys);
  if (!isSigned) {
    const problem = "The gateway has not signed the relay's key; try another relay.";
    throw new ObliviousFetchError("unsigned-key", problem);
  }
  // Only the minute counts, or an early expiry could show the seconds of our clock.
  if (expires * 1000 <= dateAt(now)) {
    const problem = "The gateway's signature has expired; check the clock, or try another relay.";
    throw new ObliviousFetchError("unsigned-key", problem);
  }
  return expires * 1000;
}

function isValid(signature: string, identity: string, expires: number, keys: string[]): boolean {
  if (!Number.isSafeInteger(expires) || expires < 0) return false;
  const message = concatBytes(
    utf8ToBytes("oblivious-relay signed keys 1\0"),
    hexToBytes(expires.toString(16).padStart(16, "0")),
    hexToBytes(keys.join("")),
  );
  try {
    // RFC 8032's strict rules, under which no weak identity accepts every signature.
    return ed25519.verify(hexToBytes(signature), message, hexToBytes(identity), { zip215: false });
  } catch {
    return false;
  }
}
