// Sealing a request, and one try at getting its answer.

import { dateAt, decodeResponse, encodeRequest, pad } from "./binary-http.js";
import type { InnerRequest, InnerResponse } from "./binary-http.js";
import { seal } from "./encapsulation.js";
import { ObliviousFetchError } from "./errors.js";
import { GET_TIME_LIMIT, refusal, send } from "./http.js";
import { decodeText, parseObject } from "./json.js";
import type { Key } from "./key-configs.js";

/** The gateway's largest answer, with its head, padding and encapsulation. */
const MAX_SEALED_SIZE = 9 * 1024 * 1024 + 1024;
/** The gateway gives a payment ten minutes. */
const POST_TIME_LIMIT = 11 * 60_000;
/** The most that our clock can be ahead of a gateway that accepts our dates. */
export const LARGEST_LEAD = 4 * 60_000;
const DATE_PROBLEM = "https://iana.org/assignments/http-problem-types#date";

/** A request that is sealed, and may be sent any number of times. */
export interface Sealed extends Awaited<ReturnType<typeof seal>> {
  date: number;
  timeLimit: number;
}

export async function sealRequest(key: Key, request: InnerRequest): Promise<Sealed> {
  const now = Date.now();
  const sealed = await seal(key, pad(encodeRequest(request, now)));
  const timeLimit = request.method === "GET" ? GET_TIME_LIMIT : POST_TIME_LIMIT;
  return { ...sealed, date: dateAt(now), timeLimit };
}

/** A refusal for the date counts as no answer: a copy may have run, or may once a clock is set. */
export async function post(
  url: string,
  sealed: Sealed,
  signal?: AbortSignal,
): Promise<InnerResponse> {
  const { bytes, timeLimit } = sealed;
  const maxSize = MAX_SEALED_SIZE;
  const answer = await send({ party: "relay", url, sealed: bytes, maxSize, timeLimit, signal });
  // Some gateways seal their answers under an error status.
  const opened = await sealed.open(answer.body);
  if (!opened && answer.status !== 200) throw refusal("relay", answer);
  if (!opened) throw new ObliviousFetchError("unsealed", "The answer was changed on the way.");
  const response = decodeResponse(opened);
  if (!response) throw new ObliviousFetchError("bad-answer", "The sealed answer is not HTTP.");
  checkDateAccepted(response);
  return response;
}

/** How far this device's clock is ahead of the gateway's, at most, as an answer just now shows. */
export function clockLead(response: InnerResponse): number | undefined {
  const date = Date.parse(response.headers.get("date") ?? "");
  return Number.isNaN(date) ? undefined : Date.now() - date;
}

/** Throws if the answer says that the request's date was outside the gateway's window. */
function checkDateAccepted(response: InnerResponse): void {
  if (response.status !== 400) return;
  if (parseObject(decodeText(response.body))?.type !== DATE_PROBLEM) return;
  const minutes = Math.round((clockLead(response) ?? 0) / 60_000);
  const direction = minutes > 0 ? "ahead of" : "behind";
  const problem =
    Math.abs(minutes) < 2
      ? "The request reached the gateway too late."
      : `This device's clock is ${Math.abs(minutes)} minutes ${direction} the gateway's.`;
  throw new ObliviousFetchError("clock", problem);
}
