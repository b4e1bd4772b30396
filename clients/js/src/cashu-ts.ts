// cashu-ts 4 takes no fetch of its own, so the global one is replaced.

import { HAS_STAND_IN, type ObliviousFetch } from "./oblivious-fetch.js";
import { isOwn, markOwnRequests } from "./own-requests.js";
import { standInWebSocket } from "./stand-in-socket.js";
import { isCashuCall, isInfo, isSecure, mintNamedBy, parseUrl, urlText } from "./urls.js";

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
 * Sends every Cashu call of this program to `sealed`, and gives cashu-ts a WebSocket that polls
 * through that. Other requests go on as before. Call it before any wallet is made.
 */
export function routeCashuTs(
  sealed: ObliviousFetch,
  injectWebSocketImpl: (implementation: typeof WebSocket) => void,
): void {
  injectWebSocketImpl(standInWebSocket(sealed));
  markOwnRequests();
  const direct = globalThis.fetch.bind(globalThis);
  globalThis.fetch = async (input, options) => {
    const url = urlText(input);
    if (isOwn(url) || !(await mustBeRouted(sealed, url))) return direct(input, options);
    const withStandIn = { ...options, [HAS_STAND_IN]: true };
    return sealed(input, isInfo(new URL(url)) ? withStandIn : options);
  };
}

async function mustBeRouted(sealed: ObliviousFetch, text: string): Promise<boolean> {
  const url = parseUrl(text);
  if (!url) return false;
  const isCall = isCashuCall(text) || isCashuCall(url.pathname);
  const mint = mintNamedBy(text);
  if (mint === undefined || !url.protocol.startsWith("http")) return isCall;
  if (!isCall) return isSecure(url) && sealed.isTrusted(mint);
  // `sealed` says what is wrong with a store that fails here.
  return (await sealed.howReached(mint).catch(() => undefined)) !== "direct";
}
