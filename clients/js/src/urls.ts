const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;
const CASHU_CALL =
  /^([^?#]*?)\/v1\/(info|keys|keysets|swap|mint|melt|checkstate|restore|auth\/blind)([/?#]|$)/;

export function parseUrl(text: string): URL | undefined {
  try {
    return new URL(text);
  } catch {
    return undefined;
  }
}

/** The URL that was passed to fetch. React Native's `Request` would add the time to it. */
export function urlText(input: RequestInfo | URL): string {
  return typeof input === "object" && "url" in input ? input.url : String(input);
}

/** Whether nobody on the way can read or change what is fetched from `url`. */
export function isSecure(url: URL): boolean {
  if (url.protocol === "http:") return isLoopback(url) || url.hostname.endsWith(".onion");
  return url.protocol === "https:";
}

export function isLoopback(url: URL): boolean {
  return LOOPBACK.test(url.hostname);
}

/** The one spelling of a relay's or a mint's URL, with no slash at its end. */
export function baseUrl(given: string | URL): string {
  const url = parseUrl(String(given));
  if (!url || !isSecure(url) || url.username || url.password || url.search || url.hash) {
    throw new TypeError("A relay or a mint needs an https:// URL with no login and no query.");
  }
  return url.origin + withoutLastSlashes(url.pathname);
}

export function relayUrls(given: string | URL | readonly (string | URL)[]): string[] {
  const urls = [given].flat().map(baseUrl);
  if (urls.length === 0) throw new TypeError("The list of relays is empty.");
  return [...new Set(urls)];
}

/** As `baseUrl`, but for a mint that may also be reached directly, with no TLS. */
export function anyMintUrl(given: string | URL): string {
  const url = parseUrl(String(given));
  return url?.protocol === "http:" ? url.origin + withoutLastSlashes(url.pathname) : baseUrl(given);
}

/** Whether a path of the Cashu API stands anywhere before the query. */
export function isCashuCall(text: string): boolean {
  return CASHU_CALL.test(text);
}

/**
 * The mint of a URL as it was written, unless that leads out of the API in which it starts. A mint
 * could bring that about with `../` in a quote's id, and so have itself taken for a new mint.
 */
export function mintNamedBy(text: string): string | undefined {
  const url = parseUrl(text);
  const mint = url && mintOf(url);
  const start = CASHU_CALL.exec(text)?.[1];
  if (start === undefined) return mint;
  const first = parseUrl(`${start}/v1/`);
  return first && mintOf(first) === mint ? mint : undefined;
}

/** The mint that a call is for: what stands before the last `/v1/` of its path. */
export function mintOf(url: URL): string | undefined {
  const end = url.pathname.lastIndexOf("/v1/");
  return end < 0 ? undefined : url.origin + withoutLastSlashes(url.pathname.slice(0, end));
}

export function isInfo(url: URL): boolean {
  return withoutLastSlashes(url.pathname).endsWith("/v1/info");
}

/** Whether it is one of the calls that are POSTs, but change nothing. */
export function onlyReads(url: URL): boolean {
  return /\/v1\/(restore|checkstate)\/*$/.test(url.pathname);
}

/** Whether a POST to it is a swap or a melt. */
export function spends(url: URL): boolean {
  return /\/v1\/(swap|melt\/(?!quote\/)[^/]+)\/*$/.test(url.pathname);
}

/** Whether it looks a melt's quote up, or checks the states of ecash. */
export function asksForState(url: URL): boolean {
  return /\/v1\/(checkstate\/*$|melt\/quote\/[^/]+\/.)/.test(url.pathname);
}

/** Whether a wallet wants the mint's signature over a fresh info, which nobody may then edit. */
export function hasChallenge(url: URL): boolean {
  return /[?&]challenge([=&]|$)/.test(url.search);
}

function withoutLastSlashes(path: string): string {
  let end = path.length;
  while (path[end - 1] === "/") end--;
  return path.slice(0, end);
}
