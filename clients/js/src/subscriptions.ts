// A NUT-17 subscription as the calls that ask for the same states.

import { ObliviousFetchError } from "./errors.js";
import { secondsToWait } from "./http.js";
import { asObject, type JsonObject, parseObject } from "./json.js";
import type { Poll } from "./polling.js";

/** It is given a state as JSON, in the mint's own words, whenever that has changed. */
type Notify = (payload: string) => void;

/** Nothing if the subscription is of no kind that we know. */
export function pollsFor(
  ask: typeof fetch,
  mint: string,
  { kind, filters }: JsonObject,
  notify: Notify,
): Poll[] | undefined {
  if (!Array.isArray(filters) || !filters.every((id) => typeof id === "string")) return undefined;
  if (kind === "proof_state") return [proofsPoll(ask, mint, filters, notify)];
  const [, method, operation] = /^(\w+)_(mint|melt)_quote$/.exec(String(kind)) ?? [];
  if (method === undefined || operation === undefined) return undefined;
  // An offer or an address can be paid again and again.
  const lastState = operation === "melt" ? "PAID" : method === "bolt11" ? "ISSUED" : undefined;
  return filters.map((id) => {
    const url = `${mint}/v1/${operation}/quote/${method}/${encodeURIComponent(id)}`;
    let latest: string | undefined;
    return async () => {
      const text = await textOf(await ask(url));
      const quote = parseObject(text);
      if (!quote) return true;
      if (text !== latest) notify(text);
      latest = text;
      return lastState === undefined || quote.state !== lastState;
    };
  });
}

function proofsPoll(ask: typeof fetch, mint: string, Ys: string[], notify: Notify): Poll {
  const headers = { "content-type": "application/json" };
  const options = { method: "POST", headers, body: JSON.stringify({ Ys }) };
  const latest = new Map<unknown, unknown>();
  return async () => {
    const states = parseObject(await textOf(await ask(`${mint}/v1/checkstate`, options)))?.states;
    if (!Array.isArray(states)) return true;
    for (const entry of states) {
      const { Y, state } = asObject(entry) ?? {};
      if (!Ys.includes(Y as string) || latest.get(Y) === state) continue;
      latest.set(Y, state);
      notify(JSON.stringify(entry));
    }
    return Ys.some((Y) => latest.get(Y) !== "SPENT");
  };
}

/**
 * It rejects if the mint is busy, and is empty for a refusal. Polls go on after either, since
 * Nutshell reports its own passing faults as a 400.
 */
async function textOf(response: Response): Promise<string> {
  const { status, headers } = response;
  if (status === 429 || status >= 500) {
    const details = { status, retryAfter: secondsToWait(headers) };
    throw new ObliviousFetchError("bad-answer", "The mint is busy.", details);
  }
  return response.ok ? response.text() : "";
}
