// What a relay gives all its clients for one mint: a key, and the gateway's signature over it.

import { hexToBytes } from "@noble/hashes/utils.js";

import { ObliviousFetchError } from "./errors.js";
import { GET_TIME_LIMIT, get, refusal, send } from "./http.js";
import { decodeText, type JsonObject, parseObject } from "./json.js";
import { type Key, MAX_KEYS_SIZE, usableKeys } from "./key-configs.js";

export interface RelayCopy {
  /** The first usable one in the copy. */
  key: Key;
  statement?: JsonObject;
  /** Whether the relay says that the gateway has no statement. An older relay says nothing. */
  hasNoStatement?: boolean;
}

/** The relay's URL for a mint. The relay chooses the gateway, since a mint could vary its own. */
export function walletUrl(relay: string, mint: string): string {
  const { origin } = new URL(mint);
  const path = mint.slice(origin.length);
  return `${relay}/${origin}/${path && `?mint_path=${encodeURIComponent(path)}`}`;
}

export async function fetchCopy(walletUrl: string): Promise<RelayCopy> {
  const url = `${walletUrl}${walletUrl.includes("?") ? "&" : "?"}signed_keys`;
  const limits = { maxSize: MAX_KEYS_SIZE, timeLimit: GET_TIME_LIMIT };
  const answer = await send({ party: "relay", url, ...limits });
  const { status, body } = answer;
  if (status === 404) {
    const keys = await get("relay", walletUrl, MAX_KEYS_SIZE);
    return { key: usableKeys(keys)[0], hasNoStatement: true };
  }
  const statement = parseObject(decodeText(body));
  if (status === 502 && statement?.cause === "mint_without_ohttp") {
    throw new ObliviousFetchError("no-gateway", "The relay finds no gateway at this mint.", answer);
  }
  if (status !== 200) throw refusal("relay", answer);
  // A relay that knows nothing of statements answers with the keys.
  if (!statement) return { key: usableKeys(body)[0] };
  return { key: usableKeys(bytesOf(statement.key_configs))[0], statement };
}

function bytesOf(hex: unknown): Uint8Array {
  try {
    return hexToBytes(hex as string);
  } catch {
    return new Uint8Array();
  }
}
