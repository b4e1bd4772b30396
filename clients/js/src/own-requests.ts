// How `routeCashuTs` knows the package's own request for a mint's info, which it must leave alone.
// The mark is the URL's fragment. That is never sent, and unlike an option it outlasts whatever
// another wrapper of `fetch` makes of the arguments. It is random, as a mint writes parts of URLs.

import { bytesToHex, randomBytes } from "@noble/hashes/utils.js";

let isRouted = false;
let mark: string | undefined;

/** Until this is called, URLs are left as they are. */
export function markOwnRequests(): void {
  isRouted = true;
}

export function asOwn(url: string): string {
  if (!isRouted) return url;
  mark ??= `#${bytesToHex(randomBytes(16))}`;
  return url + mark;
}

export function isOwn(url: string): boolean {
  return mark !== undefined && url.includes(mark);
}
