// Between what fetch takes and gives, and the messages that are sealed.

import { untilAborted } from "./abort.js";
import { type InnerRequest, type InnerResponse, isJson } from "./binary-http.js";
import { decodeText } from "./json.js";
import { type Cleaning, cleanInfo } from "./mint-info.js";
import { hasChallenge, isInfo, urlText } from "./urls.js";

const STATUSES_WITHOUT_BODY = [204, 205, 304];

/** Those that could mark the app, or have it or its browser contact the mint directly. */
const DROPPED_FIELDS = [
  "alt-svc",
  "content-length",
  "content-location",
  "content-security-policy",
  "content-security-policy-report-only",
  "link",
  "location",
  "nel",
  "refresh",
  "report-to",
  "reporting-endpoints",
  "set-cookie",
];

/** Throws a `TypeError` for whatever fetch would. */
export async function toRequest(
  input: RequestInfo | URL,
  options: RequestInit | undefined,
  signal?: AbortSignal,
): Promise<InnerRequest> {
  const url = new URL(urlText(input));
  const request = new Request(input, options);
  const read = () => request.arrayBuffer();
  // Only a stream can stall. Any other body is read whole, so that the error of an aborted call can
  // speak for earlier copies of its request.
  const isStream = "getReader" in Object(options?.body);
  const body = new Uint8Array(await (isStream ? untilAborted(signal, read) : read()));
  return { method: request.method, url, headers: request.headers, body };
}

/** Sends a call to a mint that the app has chosen to reach directly. Its body has been read. */
export function sendDirectly(
  input: RequestInfo | URL,
  options: RequestInit | undefined,
  { headers, body }: InnerRequest,
): Promise<Response> {
  const withBody = body.length === 0 ? options : { ...options, headers, body: body.slice() };
  // eslint-disable-next-line no-restricted-globals -- the app has chosen this
  return fetch(input, withBody);
}

export function signalOf(
  input: RequestInfo | URL,
  options: RequestInit | undefined,
): AbortSignal | undefined {
  if (options?.signal !== undefined) return options.signal ?? undefined;
  return input instanceof Request ? input.signal : undefined;
}

export function toResponse(
  request: InnerRequest,
  response: InnerResponse,
  cleaning: Cleaning,
): Response {
  const { status, headers } = response;
  for (const name of DROPPED_FIELDS) headers.delete(name);
  const answer = new Response(bodyFor(request, response, cleaning), { status, headers });
  // The constructor takes no URL.
  return Object.defineProperty(answer, "url", { value: request.url.href.split("#")[0] });
}

function bodyFor(
  request: InnerRequest,
  { status, headers, body }: InnerResponse,
  cleaning: Cleaning,
): BodyInit | null {
  if (STATUSES_WITHOUT_BODY.includes(status)) return null;
  if (isInfo(request.url) && !hasChallenge(request.url) && status < 300) {
    return cleanInfo(decodeText(body), cleaning);
  }
  // React Native's `Response` would read bytes as Latin-1.
  return isJson(headers.get("content-type")) ? decodeText(body) : body.slice();
}
