// Where identities and payments' deadlines last.

type Stored = string | null | undefined;

/** As `localStorage` and React Native's `AsyncStorage` are. */
interface ItemStore {
  getItem(key: string): Stored | Promise<Stored>;
  setItem(key: string, value: string): unknown;
  /** Only `forget` needs it. */
  removeItem?(key: string): unknown;
}

/** As a `Map` is. */
export interface MapStore {
  get(key: string): Stored | Promise<Stored>;
  set(key: string, value: string): unknown;
  /** Only `forget` needs it. */
  delete?(key: string): unknown;
}

export type Store = ItemStore | MapStore;

/** Refuses a store that cannot be written now, rather than after the mint has been contacted. */
export function openStore(given: Store | null | undefined): MapStore {
  const store: Partial<ItemStore & MapStore> = given ?? defaultStore();
  const get = store.getItem?.bind(store) ?? store.get?.bind(store);
  const set = store.setItem?.bind(store) ?? store.set?.bind(store);
  if (!get || !set) throw new TypeError("A store needs getItem and setItem, or get and set.");
  return { get, set, delete: store.removeItem?.bind(store) ?? store.delete?.bind(store) };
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
