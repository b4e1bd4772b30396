// The package's own requests. None has a cookie or a referrer, or follows a redirect. An answer is
// bounded in size and in time.

import { aborted, ObliviousFetchError } from "./errors.js";
import { asObject } from "./json.js";

/** Our gateway gives the mint half of this for a GET. */
export const GET_TIME_LIMIT = 60_000;

export type Party = "relay" | "mint" | "gateway";

export interface Outgoing {
  party: Party;
  url: string;
  /** A sealed request to POST. Without one, the request is a GET. */
  sealed?: Uint8Array<ArrayBuffer>;
  maxSize: number;
  timeLimit: number;
  signal?: AbortSignal | undefined;
}

export interface Answer {
  status: number;
  /** In seconds. */
  retryAfter?: number | undefined;
  body: Uint8Array;
}

export async function get(party: Party, url: string, maxSize: number): Promise<Uint8Array> {
  const answer = await send({ party, url, maxSize, timeLimit: GET_TIME_LIMIT });
  if (answer.status !== 200) throw refusal(party, answer);
  return answer.body;
}

export function refusal(party: Party, { status, retryAfter }: Answer): ObliviousFetchError {
  const hint = party === "relay" && status === 403 ? "; it may not serve this mint" : "";
  const problem = `The ${party} answered with status ${status}${hint}.`;
  const code = party === "relay" ? "unsealed" : "bad-answer";
  return new ObliviousFetchError(code, problem, { status, retryAfter });
}

export async function send(outgoing: Outgoing): Promise<Answer> {
  const { party, signal } = outgoing;
  const controller = new AbortController();
  const stop = () => {
    controller.abort();
  };
  const timer = setTimeout(stop, outgoing.timeLimit);
  signal?.addEventListener("abort", stop);
  try {
    const response = await fetch(outgoing.url, optionsFor(outgoing, controller.signal));
    const { status } = response;
    // A browser gives a redirect the status 0.
    if (status === 0 || (status >= 300 && status < 400)) {
      throw new ObliviousFetchError("unreachable", `The ${party} answered with a redirect.`);
    }
    const retryAfter = status === 200 ? undefined : secondsToWait(response.headers);
    return { status, retryAfter, body: await readBody(response, outgoing) };
  } catch (error) {
    if (signal?.aborted) throw aborted(signal);
    if (error instanceof ObliviousFetchError) throw error;
    const problem = controller.signal.aborted ? "took too long" : `gave no answer${codeOf(error)}`;
    throw new ObliviousFetchError("unreachable", `The ${party} ${problem}.`);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", stop);
    // This ends a body that was too large to read.
    stop();
  }
}

/** `Retry-After`, which is either seconds or a date. */
export function secondsToWait(headers: Headers): number | undefined {
  const text = headers.get("retry-after") ?? "";
  const seconds = /^\d+$/.test(text) ? Number(text) : (Date.parse(text) - Date.now()) / 1000;
  return seconds > 0 ? Math.ceil(seconds) : undefined;
}

/** Node's name for a failure. The rest of its error can quote an answer or a certificate. */
function codeOf(error: unknown): string {
  const code = asObject(asObject(error)?.cause)?.code;
  return typeof code === "string" ? ` (${code})` : "";
}

function optionsFor({ sealed }: Outgoing, signal: AbortSignal): RequestInit {
  const options: RequestInit = {
    cache: "no-store",
    credentials: "omit",
    // Some runtimes refuse "error".
    redirect: "manual",
    referrerPolicy: "no-referrer",
    signal,
  };
  if (sealed) {
    options.method = "POST";
    options.headers = { "content-type": "message/ohttp-req" };
    options.body = sealed;
  }
  return options;
}

async function readBody(response: Response, { party, maxSize }: Outgoing): Promise<Uint8Array> {
  const tooLarge = () => new ObliviousFetchError("bad-answer", `The ${party} sent too much.`);
  const reader = response.body?.getReader();
  if (!reader) {
    // React Native has no streams, and has read the whole body by now.
    const whole = new Uint8Array(await response.arrayBuffer());
    if (whole.length > maxSize) throw tooLarge();
    return whole;
  }
  // One buffer that doubles, since a list of a million tiny pieces would be far larger.
  let body = new Uint8Array();
  let length = 0;
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    const end = length + piece.value.length;
    if (end > maxSize) throw tooLarge();
    if (end > body.length) {
      const larger = new Uint8Array(Math.min(2 * end, maxSize));
      larger.set(body);
      body = larger;
    }
    body.set(piece.value, length);
    length = end;
  }
  return body.subarray(0, length);
}
