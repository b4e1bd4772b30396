// A mint's `/v1/info`.

import { ObliviousFetchError } from "./errors.js";
import { asObject, joinMembers, type JsonObject, parseObject, splitMembers } from "./json.js";

/** The key of the Cashu OHTTP draft (proposed as NUT-26). */
const OHTTP_NUT = "26";
const WEBSOCKET_NUT = "17";

/** The OHTTP entry, which is empty if the mint has none. */
export function ohttpEntry(info: string): JsonObject {
  return asObject(nutsOf(info)[OHTTP_NUT]) ?? {};
}

export interface Cleaning {
  /** For an app whose WebSockets are `routeCashuTs`'s stand-in, and which looks for that entry. */
  keepWebSocket?: boolean;
}

/**
 * A copy of an info that an app has saved, as an object or as JSON, without what would lead to the
 * mint directly: its icon and its WebSocket. Anything else is given back as it is.
 */
export function withoutDirectLinks<Info>(info: Info, cleaning: Cleaning = {}): Info {
  if (typeof info === "string") {
    return asObject(parseObject(info)?.nuts) ? (cleanInfo(info, cleaning) as Info) : info;
  }
  const members = asObject(info);
  if (!members) return info;
  const cleaned = without(members, "icon_url");
  const nuts = asObject(members.nuts);
  if (nuts && !cleaning.keepWebSocket) cleaned.nuts = without(nuts, WEBSOCKET_NUT);
  return cleaned as Info;
}

/** The same for a mint's answer, whose numbers stay as they were written. It must be an info. */
export function cleanInfo(info: string, { keepWebSocket }: Cleaning): string {
  nutsOf(info);
  const members = splitMembers(info);
  const nuts = splitMembers(members.get("nuts") ?? "{}");
  if (!keepWebSocket) nuts.delete(WEBSOCKET_NUT);
  members.set("nuts", joinMembers(nuts));
  members.delete("icon_url");
  return joinMembers(members);
}

function without(members: JsonObject, name: string): JsonObject {
  return Object.fromEntries(Object.entries(members).filter(([other]) => other !== name));
}

function nutsOf(info: string): JsonObject {
  const nuts = asObject(parseObject(info)?.nuts);
  if (!nuts) throw new ObliviousFetchError("bad-answer", "The answer is not a mint's info.");
  return nuts;
}
