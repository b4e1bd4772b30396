// The only code that contacts a mint or its gateway directly. Only `trust` calls it.

import { ObliviousFetchError } from "./errors.js";
import { get } from "./http.js";
import { isHex32 } from "./identity.js";
import { decodeText, type JsonObject, parseObject } from "./json.js";
import { MAX_KEYS_SIZE, usableKeys } from "./key-configs.js";
import { ohttpEntry } from "./mint-info.js";
import { asOwn } from "./own-requests.js";
import { listsCashu } from "./purposes.js";
import { isLoopback, isSecure, parseUrl } from "./urls.js";

/** Some mints put their icon in it. */
const MAX_INFO_SIZE = 4 * 1024 * 1024;

/** What a relay's keys are checked against: an identity, or else the digests of today's keys. */
export type Anchor = { identity: string } | { keys: string[] };

export interface FirstContact {
  anchor: Anchor;
  /** Whether the gateway has a statement, of which relays must then have a copy. */
  isStated: boolean;
}

export async function contactMint(mint: string): Promise<FirstContact> {
  const info = await get("mint", asOwn(`${mint}/v1/info`), MAX_INFO_SIZE);
  const entry = ohttpEntry(decodeText(info));
  if (entry.supported === false) throw noGateway();
  try {
    return await contactGateway(mint, entry);
  } catch (error) {
    if (entry.supported === true || !(error instanceof ObliviousFetchError)) throw error;
    // A browser may hide the 404 of a mint that never claimed to have a gateway.
    throw error.code === "unreachable" || isRefusal(error) ? noGateway() : error;
  }
}

async function contactGateway(mint: string, entry: JsonObject): Promise<FirstContact> {
  const gateway = gatewayUrl(mint, entry);
  const statement = await get("gateway", `${gateway}?signed_keys`, MAX_KEYS_SIZE).then(
    (body) => parseObject(decodeText(body)) ?? {},
    (error: unknown): JsonObject => {
      if (isRefusal(error) || isHex32(entry.identity)) return {};
      throw error;
    },
  );
  if (isNeighbours(statement, mint) && statement.identity !== entry.identity) throw noGateway();

  const identity = statement.identity ?? entry.identity;
  if (isHex32(identity)) return { anchor: { identity }, isStated: isHex32(statement.identity) };
  if (identity !== undefined && identity !== null) {
    throw new ObliviousFetchError("bad-answer", "The gateway's identity cannot be read.");
  }
  if (!listsCashu(await get("gateway", `${gateway}?allowed_purposes`, MAX_KEYS_SIZE))) {
    throw new ObliviousFetchError("no-gateway", "The mint's gateway does not list Cashu.");
  }
  const keys = usableKeys(await get("gateway", gateway, MAX_KEYS_SIZE));
  return { anchor: { keys: keys.map((key) => key.digest) }, isStated: false };
}

/** Whether the gateway's mint has a path, and ours none. It would serve us all the same. */
export function isNeighbours(statement: JsonObject, mint: string): boolean {
  return typeof statement.mint_path === "string" && mint === new URL(mint).origin;
}

/** Whether a server has said that it has no such thing. */
function isRefusal(error: unknown): boolean {
  const status = error instanceof ObliviousFetchError ? (error.status ?? 0) : 0;
  return status >= 400 && status < 500 && status !== 429;
}

function noGateway(): ObliviousFetchError {
  return new ObliviousFetchError("no-gateway", "The mint has no gateway; ask its operator.");
}

function gatewayUrl(mint: string, entry: JsonObject): string {
  const named = entry.gateway_url;
  const url = parseUrl(typeof named === "string" && named !== "" ? named : mint);
  // A mint elsewhere must not aim us at a port of the user's own machine.
  if (!url || !isSecure(url) || (isLoopback(url) && !isLoopback(new URL(mint)))) {
    throw new ObliviousFetchError("no-gateway", "The mint's gateway has no public https:// URL.");
  }
  return `${url.origin}/.well-known/ohttp-gateway`;
}
