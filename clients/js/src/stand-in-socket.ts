// As much of a WebSocket as cashu-ts uses. For a mint that the app reaches directly, it is a real
// one. For any other, it answers NUT-17 subscriptions itself, by polling with sealed calls.

import { asObject, parseObject } from "./json.js";
import type { ObliviousFetch } from "./oblivious-fetch.js";
import { Polling } from "./polling.js";
import { pollsFor } from "./subscriptions.js";
import { mintNamedBy } from "./urls.js";

const CONNECTING = 0;
const OPEN = 1;
const CLOSED = 3;

type Listener = ((event: object) => void) | null;

export function standInWebSocket(sealed: ObliviousFetch): typeof WebSocket {
  /** cashu-ts opens a socket for each wallet, and all of them share a mint's rate. */
  const pollings = new Map<string, Polling>();

  class StandIn {
    static readonly OPEN = OPEN;
    readyState = CONNECTING;
    onopen: Listener = null;
    onmessage: Listener = null;
    onerror: Listener = null;
    onclose: Listener = null;
    private readonly mint: string;
    private real: WebSocket | undefined;
    /** The latest message for the real socket, after which the next is sent. */
    private sending: Promise<unknown> = Promise.resolve();
    /** What ends each subscription's polls, by its id. */
    private readonly subscriptions = new Map<unknown, (() => void)[]>();

    constructor(readonly url: string) {
      this.mint = mintNamedBy(url.replace(/^ws/, "http")) ?? "";
      this.connect().catch((error: unknown) => {
        this.onerror?.({ error });
        this.end({ code: 1006, wasClean: false });
      });
    }

    send(message: string): void {
      if (this.real) {
        this.sendWhileDirect(this.real, message);
        return;
      }
      const { id, method, params } = parseObject(message) ?? {};
      const request = asObject(params) ?? {};
      const { subId } = request;
      const notify = (payload: string) => {
        if (!this.subscriptions.has(subId)) return;
        const start = `{"jsonrpc":"2.0","method":"subscribe","params":{"subId":`;
        this.deliver(`${start}${JSON.stringify(subId)},"payload":${payload}}}`);
      };
      this.unsubscribe(subId);
      const polls = method === "unsubscribe" ? [] : pollsFor(sealed, this.mint, request, notify);
      const error = { code: -32602, message: "This subscription cannot be polled." };
      const outcome = polls ? { result: { status: "OK", subId } } : { error };
      this.deliver(JSON.stringify({ jsonrpc: "2.0", id, ...outcome }));
      if (!polls?.length) return;

      const polling = pollings.get(this.mint) ?? new Polling();
      pollings.set(this.mint, polling);
      this.subscriptions.set(
        subId,
        polls.map((poll) => polling.watch(poll)),
      );
    }

    close(): void {
      if (this.real) this.real.close();
      else this.end({ code: 1000, wasClean: true });
    }

    private async connect(): Promise<void> {
      // This has the app asked about a new mint.
      if ((await sealed.howReached(this.mint)) === "unknown") await sealed(`${this.mint}/v1/info`);
      const isDirect = (await sealed.howReached(this.mint)) === "direct";
      if (this.readyState === CLOSED) return;
      const open = (event: object) => {
        this.readyState = OPEN;
        this.onopen?.(event);
      };
      if (!isDirect) {
        open({});
        return;
      }
      // eslint-disable-next-line no-restricted-globals -- the app has chosen this
      this.real = new WebSocket(this.url);
      this.real.onopen = open;
      this.real.onmessage = (event) => this.onmessage?.(event);
      this.real.onerror = (event) => this.onerror?.(event);
      this.real.onclose = (event) => {
        this.end(event);
      };
    }

    /** Once the app has sealed the mint, this socket would tie a sealed quote to the address. */
    private sendWhileDirect(real: WebSocket, message: string): void {
      this.sending = this.sending.then(async () => {
        const reached = await sealed.howReached(this.mint).catch(() => undefined);
        if (reached === "direct") real.send(message);
        else real.close();
      });
    }

    /** A real socket never calls its listeners from within `send` or `close`. */
    private deliver(data: string): void {
      void Promise.resolve().then(() => this.onmessage?.({ data }));
    }

    private unsubscribe(subId: unknown): void {
      for (const stop of this.subscriptions.get(subId) ?? []) stop();
      this.subscriptions.delete(subId);
    }

    private end(event: object): void {
      if (this.readyState === CLOSED) return;
      this.readyState = CLOSED;
      for (const subId of this.subscriptions.keys()) this.unsubscribe(subId);
      void Promise.resolve().then(() => this.onclose?.(event));
    }
  }
  return StandIn as unknown as typeof WebSocket;
}
