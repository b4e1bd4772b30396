import { untilAborted } from "./abort.js";
import type { InnerRequest } from "./binary-http.js";
import { Call, type Destination } from "./call.js";
import { Deadlines } from "./deadlines.js";
import { ObliviousFetchError, withFate } from "./errors.js";
import { signalOf, toRequest, toResponse } from "./fetch-types.js";
import type { Anchor } from "./first-contact.js";
import { Link } from "./link.js";
import { OpenStore, type Store } from "./store.js";
import { type Identities, TrustedMints } from "./trusted-mints.js";
import { Unanswered } from "./unanswered.js";
import { baseUrl, mintOf, relayUrls } from "./urls.js";
import { Verifier } from "./verifier.js";

export interface Options {
  /** A relay's URL, such as `https://relay.example`. Of a list, the first that works is used. */
  relay: string | URL | readonly (string | URL)[];
  /** Where identities and deadlines last: by default in `localStorage`, or else in memory. */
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
  const relays = relayUrls(options.relay);
  const store = new OpenStore(options.store);
  const trusted = new TrustedMints(relays, store, options.identities ?? {});
  const destinations = new Map<string, Destination & { anchor: Anchor }>();
  const unanswered = new Unanswered();

  async function sealedFetch(input: RequestInfo | URL, init?: RequestInit): Promise<Response> {
    const signal = signalOf(input, init);
    const request = await toRequest(input, init, signal);
    const mint = mintOf(request.url);
    if (mint === undefined) throw withFate(untrusted(), 0);
    let call: Call | undefined;
    try {
      const destination = await untilAborted(signal, () => destinationOf(mint));
      call = new Call(destination, request, signal);
      return toResponse(request, await call.run());
    } catch (error) {
      if (!(error instanceof ObliviousFetchError) || error.code === "undecided") throw error;
      throw withFate(error, noteFailure(mint, request, call?.mayStartUntil ?? 0));
    }
  }

  async function destinationOf(mint: string): Promise<Destination> {
    const anchor = await trusted.anchorOf(mint);
    if (!anchor) throw untrusted();
    const known = destinations.get(mint);
    if (known && JSON.stringify(known.anchor) === JSON.stringify(anchor)) return known;
    const links = relays.map((relay) => new Link(new Verifier(relay, mint, anchor)));
    const deadlines = "identity" in anchor ? new Deadlines(store, mint) : undefined;
    destinations.set(mint, { anchor, links, deadlines });
    return { links, deadlines };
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
