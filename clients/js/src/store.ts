// Where the choices for mints and payments' deadlines last. An app's store is taken in any of the
// usual shapes. Phones' secure stores take only letters, digits and `._-` in a key, so where a
// key with a URL is refused, its hash is used.

import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, utf8ToBytes } from "@noble/hashes/utils.js";

import { shared } from "./shared.js";

type Stored = string | null | undefined;

/** As `localStorage`, React Native's `AsyncStorage` and Expo's `SecureStore` are. */
interface ItemStore {
  getItem(key: string): Stored | Promise<Stored>;
  setItem(key: string, value: string): unknown;
  /** Only `forget` needs one of these two. */
  removeItem?(key: string): unknown;
  deleteItemAsync?(key: string): unknown;
}

/** As a `Map` is. */
interface MapStore {
  get(key: string): Stored | Promise<Stored>;
  set(key: string, value: string): unknown;
  /** Only `forget` needs it. */
  delete?(key: string): unknown;
}

export type Store = ItemStore | MapStore;

/** Nothing is ever stored under it, and it has the characters that our keys have. */
const UNUSED_KEY = "oblivious-fetch:/";
/** Longer than a mint's entry. */
const TEST_VALUE = JSON.stringify({ test: "x".repeat(300) });

export class OpenStore {
  private readonly read: (key: string) => unknown;
  private readonly write: (key: string, value: string) => unknown;
  private readonly remove: ((key: string) => unknown) | undefined;
  private readonly tests = new Map<string, Promise<void>>();

  constructor(given: Store | null | undefined) {
    const store: Partial<ItemStore & MapStore> = given ?? defaultStore();
    const read = store.getItem?.bind(store) ?? store.get?.bind(store);
    const write = store.setItem?.bind(store) ?? store.set?.bind(store);
    if (!read || !write) throw new TypeError("A store needs getItem and setItem, or get and set.");
    this.read = read;
    this.write = write;
    const removeItem = store.removeItem?.bind(store) ?? store.deleteItemAsync?.bind(store);
    this.remove = removeItem ?? store.delete?.bind(store);
  }

  async get(key: string): Promise<string | undefined> {
    const value =
      (await this.unlessRefused(() => this.read(key))) ?? (await this.read(hashed(key)));
    if (value === null || value === undefined) return undefined;
    // Some stores parse what looks like JSON.
    return typeof value === "string" ? value : JSON.stringify(value);
  }

  async set(key: string, value: string): Promise<void> {
    try {
      await this.write(key, value);
    } catch (error) {
      // An older value under the first key would hide this one.
      if (await this.unlessRefused(() => this.read(key))) throw error;
      await this.write(hashed(key), value);
    }
  }

  async delete(key: string): Promise<void> {
    const { remove } = this;
    if (!remove) throw new TypeError("The store has no removeItem or delete.");
    // Some stores reject the removal of a key that they lack.
    if (await this.unlessRefused(() => this.read(key))) await remove(key);
    if (await this.read(hashed(key))) await remove(hashed(key));
  }

  /** Leaves nothing under `key`, or an empty object in a store that cannot delete. */
  async empty(key: string): Promise<void> {
    await (this.remove ? this.delete(key) : this.set(key, "{}"));
  }

  /** Rejects unless an entry for `key` could be stored now, and read again. */
  test(key: string): Promise<void> {
    return shared(this.tests, key, () => this.writeAndRead(`${key} test`));
  }

  private async writeAndRead(testKey: string): Promise<void> {
    await this.set(testKey, TEST_VALUE);
    const kept = await this.get(testKey);
    await this.empty(testKey);
    if (kept !== TEST_VALUE) throw new TypeError("The store does not keep the text it is given.");
  }

  /** What `using` a key gives, or nothing if the store refuses every key of that form. */
  private async unlessRefused(using: () => unknown): Promise<unknown> {
    try {
      return await using();
    } catch (error) {
      try {
        await this.read(UNUSED_KEY);
      } catch {
        return undefined;
      }
      throw error;
    }
  }
}

function hashed(key: string): string {
  return `oblivious-fetch.${bytesToHex(sha256(utf8ToBytes(key))).slice(0, 32)}`;
}

function defaultStore(): Store {
  try {
    // This throws where there is no `localStorage`, and where a page is denied it.
    localStorage.getItem("");
    return localStorage;
  } catch {
    return new Map<string, string>();
  }
}
