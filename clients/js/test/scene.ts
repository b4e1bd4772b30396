// A mint's front, and a relay with a gateway behind it, on loopback. A test changes the fields to
// make a party misbehave, and reads what each has seen.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { buffer } from "node:stream/consumers";
import type { TestContext } from "node:test";

import { obliviousFetch, ObliviousFetchError, type Options, type Store } from "../src/index.js";
import type { ErrorCode, ObliviousFetch } from "../src/index.js";
import { encodeResponse, GatewayKey, identityOf, keyList, signedEntry } from "./gateway.js";
import type { Reply, Seen } from "./gateway.js";

export const MINUTE = 60_000;
/** A whole minute. Each scene's clock starts 20 seconds after it. */
export const START = Date.UTC(2027, 0, 15);
export const POST = { method: "POST", body: "{}", headers: { "content-type": "application/json" } };
const DATE_PROBLEM = "https://iana.org/assignments/http-problem-types#date";

type Handler = (request: IncomingMessage, response: ServerResponse) => unknown;

export class Scene {
  mint = "";
  relay = "";
  /** What `Date.now` gives. */
  now = START + 20_000;
  gatewayClockLag = 0;

  /** The seed of the gateway's identity, if it has one. */
  seed: Uint8Array | undefined = randomBytes(32);
  signatureLasts = 24 * 60 * MINUTE;
  keys = [new GatewayKey(1)];
  purposes = "*Cashu 2253f530-151f-4800-a58e-c852a8dc8cff";
  /** Whether the gateway and the relay know statements, or are of an earlier release. */
  gatewayHasStatement = true;
  relayKnowsStatements = true;
  /** Whether the mint's info has the OHTTP entry. */
  hasEntry = true;
  /** Members of the statement that replace the honest ones, for a direct contact alone. */
  directStatement: Record<string, unknown> = {};
  /** Members of the OHTTP entry that replace the honest ones. */
  entry: Record<string, unknown> = {};
  nuts: Record<string, unknown> = { 17: { supported: [] } };
  answer: (seen: Seen) => Reply = () => ({ body: "{}" });

  /** The relay's copy, which it fetches again when the gateway refuses a request. */
  cachedKeys = this.keys;
  /** A key that the relay made itself, and with which it reads requests. */
  forgedKey: GatewayKey | undefined;
  /** These replace the relay's and the front's honest answers. */
  onKeys: Handler | undefined;
  onDirect: Handler | undefined;
  onSealed: ((seen: Seen, sealed: Buffer, response: ServerResponse) => unknown) | undefined;

  readonly direct: IncomingMessage[] = [];
  readonly relayed: IncomingMessage[] = [];
  readonly opened: Seen[] = [];
  readonly items = new Map<string, string>();
  readonly store: Store = {
    getItem: (key) => Promise.resolve(this.items.get(key)),
    setItem: (key, value) => Promise.resolve(this.items.set(key, value)),
    removeItem: (key) => Promise.resolve(this.items.delete(key)),
  };

  /** What the gateway keeps for copies, by the request's bytes. */
  private readonly answers = new Map<string, { seen: Seen; answer: Buffer }>();

  static async start(context: TestContext): Promise<Scene> {
    const scene = new Scene();
    context.mock.method(Date, "now", () => scene.now);
    scene.mint = await listen(context, scene.serveFront.bind(scene));
    scene.relay = await listen(context, scene.serveRelay.bind(scene));
    shortenRests(context);
    return scene;
  }

  get identity(): string {
    assert.ok(this.seed);
    return identityOf(this.seed);
  }

  /** The requests that were opened, as in `POST /v1/swap`. */
  get calls(): string[] {
    return this.opened.map(({ method, path }) => `${method} ${path}`);
  }

  client(options: Partial<Options> = {}): ObliviousFetch {
    return obliviousFetch({ relay: this.relay, store: this.store, ...options });
  }

  /** A client that has trusted the mint and verified its key. What that took is forgotten. */
  async readyClient(): Promise<ObliviousFetch> {
    const sealed = this.client();
    await sealed.trust(this.mint);
    await sealed(`${this.mint}/v1/keysets`);
    for (const log of [this.direct, this.relayed, this.opened]) log.length = 0;
    return sealed;
  }

  private async serveFront(request: IncomingMessage, response: ServerResponse): Promise<unknown> {
    this.direct.push(request);
    if (this.onDirect) return this.onDirect(request, response);
    if (request.url?.endsWith("/v1/info")) return response.end(await this.info());
    if (request.url?.endsWith("?allowed_purposes")) return response.end(this.purposes);
    const statement = asksForStatement(request) && (await this.statement(this.keys));
    if (statement) return response.end(JSON.stringify({ ...statement, ...this.directStatement }));
    return response.end(await keyList(this.keys));
  }

  async serveRelay(request: IncomingMessage, response: ServerResponse): Promise<unknown> {
    this.relayed.push(request);
    if (request.method === "GET") {
      if (this.onKeys) return this.onKeys(request, response);
      const keys = this.forgedKey ? [this.forgedKey] : this.cachedKeys;
      if (!asksForStatement(request) || !this.relayKnowsStatements) {
        return response.end(await keyList(keys));
      }
      const statement = await this.statement(keys);
      return statement ? response.end(JSON.stringify(statement)) : response.writeHead(404).end();
    }
    const sealed = await buffer(request);
    const kept = this.answers.get(sealed.toString("hex"));
    if (kept) return this.deliver(kept.seen, kept.answer, response);
    const key = this.forgedKey ?? this.keys.find(({ id }) => id === sealed[0]);
    const opened = await key?.open(sealed).catch(() => undefined);
    if (!opened) {
      this.cachedKeys = this.keys;
      return response.writeHead(400).end();
    }
    this.opened.push(opened.seen);
    const answer = opened.seal(encodeResponse(await this.reply(opened.seen)));
    this.answers.set(sealed.toString("hex"), { seen: opened.seen, answer });
    return this.deliver(opened.seen, answer, response);
  }

  private deliver(seen: Seen, answer: Buffer, response: ServerResponse): unknown {
    if (!this.onSealed) return response.end(answer);
    return this.onSealed(seen, Buffer.from(answer), response);
  }

  private async reply(seen: Seen): Promise<Reply> {
    const now = this.now - this.gatewayClockLag;
    const fields = { date: new Date(now).toUTCString(), "content-type": "application/json" };
    const age = now - Date.parse(seen.fields.date ?? "");
    if (age < -3 * MINUTE || age > 4 * MINUTE) {
      return { status: 400, fields, body: JSON.stringify({ type: DATE_PROBLEM }) };
    }
    if (/\/v1\/info(\?|$)/.test(seen.path)) return { fields, body: await this.info() };
    const reply = this.answer(seen);
    return { ...reply, fields: { ...fields, ...reply.fields } };
  }

  private async info(): Promise<string> {
    const entry = { supported: true, ...(await this.signature(this.keys)), ...this.entry };
    const nuts = { ...this.nuts, 26: this.hasEntry ? entry : undefined };
    return JSON.stringify({ name: "Café", icon_url: `${this.mint}/icon.png`, nuts });
  }

  private async statement(published: GatewayKey[]): Promise<object | undefined> {
    const signature = await this.signature(this.forgedKey ? this.keys : published);
    if (!signature || !this.gatewayHasStatement) return undefined;
    return { ...signature, key_configs: (await keyList(published)).toString("hex") };
  }

  private async signature(keys: GatewayKey[]): Promise<object | undefined> {
    const expires = Math.floor((this.now + this.signatureLasts) / 1000);
    return this.seed && (await signedEntry(this.seed, keys, expires));
  }
}

/** A relay's rests between tries take no time here. tries.test.ts has their lengths. */
function shortenRests(context: TestContext): void {
  const set = setTimeout;
  const shortened = (action: () => void, delay: number, ...rest: []) =>
    set(action, [1000, 4000, 6000, 20_000].includes(delay) ? 0 : delay, ...rest);
  context.mock.method(globalThis, "setTimeout", shortened);
}

function asksForStatement({ url }: IncomingMessage): boolean {
  return url?.endsWith("signed_keys") ?? false;
}

/** Returns the server's origin. It stops with the test. */
export async function listen(context: TestContext, handler: Handler): Promise<string> {
  const server = createServer((request, response) => void handler(request, response));
  await once(server.listen(0, "127.0.0.1"), "listening");
  context.after(() => {
    server.close().closeAllConnections();
  });
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** Returns the error with which `call` must reject. */
export async function failure(call: Promise<unknown>, code: ErrorCode) {
  const error: unknown = await call.then(
    () => assert.fail(`it did not fail with ${code}`),
    (reason: unknown) => reason,
  );
  assert.ok(error instanceof ObliviousFetchError, String(error));
  assert.equal(error.code, code, error.message);
  return error;
}
