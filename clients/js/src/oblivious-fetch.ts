import { untilAborted } from "./abort.js";
import type { InnerRequest } from "./binary-http.js";
import { Call, type Destination } from "./call.js";
import { Deadlines } from "./deadlines.js";
import { ObliviousFetchError, withFate } from "./errors.js";
import { sendDirectly, signalOf, toRequest, toResponse } from "./fetch-types.js";
import type { Anchor } from "./first-contact.js";
import { type Choice, type Identities, KnownMints } from "./known-mints.js";
import { Link } from "./link.js";
import { type Decision, type NewMint, NewMints, untrusted } from "./new-mints.js";
import { OpenStore, type Store } from "./store.js";
import { Unanswered } from "./unanswered.js";
import { anyMintUrl, baseUrl, mintNamedBy, relayUrls, urlText } from "./urls.js";
import { Verifier } from "./verifier.js";

/** Among a call's options, it says that the app's WebSockets are `routeCashuTs`'s stand-in. */
export const HAS_STAND_IN = Symbol();

export interface Options {
  /** A relay's URL, such as `https://relay.example`. Of a list, the first that works is used. */
  relay: string | URL | readonly (string | URL)[];
  /** Where choices and deadlines last: by default in `localStorage`, or else in memory. */
  store?: Store | null;
  /** Gateways' identities by their mints' URLs. These mints are trusted with no contact. */
  identities?: Identities | null;
  /** Asked before any contact with a mint that is neither trusted nor direct. */
  onNewMint?: ((mint: NewMint) => Decision | Promise<Decision>) | null;
  /** Trusts an identity that so many relays at different origins serve, and contacts no mint. */
  agreeingRelays?: number | null;
}

export interface ObliviousFetch {
  /** As `fetch`, but sealed and through a relay, unless the app has chosen to go direct. */
  (input: RequestInfo | URL, options?: RequestInit): Promise<Response>;
  /**
   * Learns the gateway's identity from the mint, **which sees the user's address**, unless
   * `agreeingRelays` is set. It does nothing for a mint that is trusted, unless `renew` is set.
   */
  trust(mint: string | URL, options?: { renew?: boolean }): Promise<void>;
  isTrusted(mint: string | URL): Promise<boolean>;
  /** Has the mint reached directly from now on, **with the user's address**. */
  allowDirect(mint: string | URL): Promise<void>;
  /** Nobody is contacted to find this out. */
  howReached(mint: string | URL): Promise<"sealed" | "direct" | "unknown">;
  /** Takes the mint out of the store. */
  forget(mint: string | URL): Promise<void>;
  /** The latest `mayStartUntil` of this function's failed POSTs to the mint, or 0. */
  mayStartUntil(mint: string | URL): number;
}

export function obliviousFetch(options: Options): ObliviousFetch {
  const relays = relayUrls(options.relay);
  const store = new OpenStore(options.store);
  const known = new KnownMints(store, options.identities ?? {});
  const onNewMint = options.onNewMint ?? undefined;
  const agreeingRelays = options.agreeingRelays ?? undefined;
  const newMints = new NewMints(known, { relays, onNewMint, agreeingRelays });
  const destinations = new Map<string, Destination & { anchor: Anchor }>();
  const unanswered = new Unanswered();

  async function sealedFetch(input: RequestInfo | URL, init?: RequestInit): Promise<Response> {
    const signal = signalOf(input, init);
    const request = await toRequest(input, init, signal);
    const mint = mintNamedBy(urlText(input));
    if (mint === undefined) throw withFate(untrusted(), 0);
    // An app from before `onNewMint` may open a WebSocket of its own where it sees that entry.
    const keepWebSocket = onNewMint !== undefined && HAS_STAND_IN in (init ?? {});
    let call: Call | undefined;
    try {
      const choice = await untilAborted(signal, () => choiceFor(mint));
      if (choice === "direct") return await sendDirectly(input, init, request);
      call = new Call(destinationOf(mint, choice), request, signal);
      return toResponse(request, await call.run(), { keepWebSocket });
    } catch (error) {
      if (!(error instanceof ObliviousFetchError) || error.code === "undecided") throw error;
      throw withFate(error, noteFailure(mint, request, call?.mayStartUntil ?? 0));
    }
  }

  async function choiceFor(mint: string): Promise<Choice> {
    return (await known.get(mint)) ?? newMints.decide(mint);
  }

  function destinationOf(mint: string, anchor: Anchor): Destination {
    const earlier = destinations.get(mint);
    if (earlier && JSON.stringify(earlier.anchor) === JSON.stringify(anchor)) return earlier;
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

  async function howReached(mint: string | URL): Promise<"sealed" | "direct" | "unknown"> {
    const choice = await known.get(anyMintUrl(mint));
    return typeof choice === "object" ? "sealed" : (choice ?? "unknown");
  }

  async function isTrusted(mint: string | URL): Promise<boolean> {
    return (await howReached(baseUrl(mint))) === "sealed";
  }

  async function trust(given: string | URL, { renew = false } = {}): Promise<void> {
    const mint = baseUrl(given);
    if (known.isGiven(mint) || (!renew && (await isTrusted(mint)))) return;
    if (renew) newMints.forget(mint);
    await newMints.trust(mint);
  }

  async function allowDirect(given: string | URL): Promise<void> {
    const mint = anyMintUrl(given);
    if (known.isGiven(mint)) throw new TypeError("A mint among `identities` is always sealed.");
    await known.set(mint, "direct");
  }

  return Object.assign(sealedFetch, {
    trust,
    isTrusted,
    allowDirect,
    howReached,
    forget: async (mint: string | URL) => known.forget(anyMintUrl(mint)),
    mayStartUntil: (mint: string | URL) => unanswered.at(anyMintUrl(mint)),
  });
}
