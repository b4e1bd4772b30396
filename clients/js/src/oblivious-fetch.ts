import { untilAborted } from "./abort.js";
import type { InnerRequest } from "./binary-http.js";
import { Call } from "./call.js";
import { ObliviousFetchError, withFate } from "./errors.js";
import { signalOf, toRequest, toResponse } from "./fetch-types.js";
import { openStore, type Store } from "./store.js";
import { type Identities, TrustedMints } from "./trusted-mints.js";
import { Unanswered } from "./unanswered.js";
import { baseUrl, mintOf } from "./urls.js";
import { Verifier } from "./verifier.js";

export interface Options {
  /** The relay's URL, such as `https://relay.example`. */
  relay: string | URL;
  /** Where identities last: by default in `localStorage`, or in memory where there is none. */
  store?: Store | null;
  /** Gateways' identities by their mints' URLs. These mints are trusted with no contact. */
  identities?: Identities | null;
}

export interface ObliviousFetch {
  /** As `fetch`, but sealed and through the relay. It rejects for a mint that is not trusted. */
  (input: RequestInfo | URL, options?: RequestInit): Promise<Response>;
  /**
   * Learns the gateway's identity from the mint, **which sees the user's address**. It does nothing
   * for a mint that is trusted already, unless `renew` is set.
   */
  trust(mint: string | URL, options?: { renew?: boolean }): Promise<void>;
  isTrusted(mint: string | URL): Promise<boolean>;
  /** Takes the mint out of the store. */
  forget(mint: string | URL): Promise<void>;
  /** The latest `mayStartUntil` of this function's failed POSTs to the mint, or 0. */
  mayStartUntil(mint: string | URL): number;
}

export function obliviousFetch(options: Options): ObliviousFetch {
  const relay = baseUrl(options.relay);
  const trusted = new TrustedMints(relay, openStore(options.store), options.identities ?? {});
  const verifiers = new Map<string, Verifier>();
  const unanswered = new Unanswered();

  async function sealedFetch(input: RequestInfo | URL, init?: RequestInit): Promise<Response> {
    const signal = signalOf(input, init);
    const request = await toRequest(input, init, signal);
    const mint = mintOf(request.url);
    if (mint === undefined) throw withFate(untrusted(), 0);
    let call: Call | undefined;
    try {
      const verifier = await untilAborted(signal, () => verifierFor(mint));
      call = new Call(verifier, request, signal);
      return toResponse(request, await call.run());
    } catch (error) {
      if (!(error instanceof ObliviousFetchError)) throw error;
      throw withFate(error, noteFailure(mint, request, call?.mayStartUntil ?? 0));
    }
  }

  async function verifierFor(mint: string): Promise<Verifier> {
    const anchor = await trusted.anchorOf(mint);
    if (!anchor) throw untrusted();
    const known = verifiers.get(mint);
    if (known && JSON.stringify(known.anchor) === JSON.stringify(anchor)) return known;
    const verifier = new Verifier(relay, mint, anchor);
    verifiers.set(mint, verifier);
    return verifier;
  }

  /** Returns until when this request, or an earlier copy of it, may start. */
  function noteFailure(mint: string, request: InnerRequest, mayStartUntil: number): number {
    if (request.method === "GET") return mayStartUntil;
    if (mayStartUntil > 0) unanswered.add(mint, request, mayStartUntil);
    return unanswered.like(request);
  }

  async function isTrusted(mint: string | URL): Promise<boolean> {
    return (await trusted.anchorOf(baseUrl(mint))) !== undefined;
  }

  async function trust(mint: string | URL, { renew = false } = {}): Promise<void> {
    if (renew || !(await isTrusted(mint))) await trusted.contact(baseUrl(mint));
  }

  return Object.assign(sealedFetch, {
    trust,
    isTrusted,
    forget: async (mint: string | URL) => trusted.forget(baseUrl(mint)),
    mayStartUntil: (mint: string | URL) => unanswered.at(baseUrl(mint)),
  });
}

function untrusted(): ObliviousFetchError {
  return new ObliviousFetchError("untrusted", "The URL is not a trusted mint's; call trust first.");
}
