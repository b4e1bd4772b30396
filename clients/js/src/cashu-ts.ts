// cashu-ts 4 takes no fetch of its own, so the global one is replaced.

import type { ObliviousFetch } from "./oblivious-fetch.js";
import { isOwn, markOwnRequests } from "./own-requests.js";
import { isSecure, mintOf, parseUrl, urlText } from "./urls.js";

/** A path of the Cashu API, anywhere before the query. */
const CASHU_CALL =
  /^[^?#]*\/v1\/(info|keys|keysets|swap|mint|melt|checkstate|restore|auth\/blind)([/?#]|$)/;

/** For cashu-ts's `injectWebSocketImpl`. A real socket would go straight to the mint. */
export const NoWebSocket = class {
  /** cashu-ts compares a missing socket's state with this. */
  static readonly OPEN = 1;
  readonly readyState = 3;

  constructor() {
    throw new Error("A WebSocket would show the mint this device's address; poll instead.");
  }
} as unknown as typeof WebSocket;

/**
 * Sends every Cashu call of this program to `sealed`, and stops cashu-ts's WebSockets. Other
 * requests go on as before. Call it before any wallet is made.
 */
export function routeCashuTs(
  sealed: ObliviousFetch,
  injectWebSocketImpl: (implementation: typeof WebSocket) => void,
): void {
  injectWebSocketImpl(NoWebSocket);
  markOwnRequests();
  const direct = globalThis.fetch.bind(globalThis);
  globalThis.fetch = async (input, options) => {
    const url = urlText(input);
    if (!isOwn(url) && (await isForMint(sealed, url))) return sealed(input, options);
    return direct(input, options);
  };
}

async function isForMint(sealed: ObliviousFetch, text: string): Promise<boolean> {
  const url = parseUrl(text);
  if (!url) return false;
  // The text as written counts too: a mint could put `../` in a quote's id, which cashu-ts appends
  // to a path, and so lead the call out of the API.
  if (CASHU_CALL.test(text) || CASHU_CALL.test(url.pathname)) return true;
  const mint = mintOf(url);
  return mint !== undefined && isSecure(url) && sealed.isTrusted(mint);
}
