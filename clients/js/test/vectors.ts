// The examples that the Rust tests read too.

import { readFileSync } from "node:fs";

interface Vectors {
  identity: {
    seed: string;
    key_configs: [string, string];
    statement: { key_configs: string };
    uncovered_key_config: string;
    entry: { identity: string; keys: string[]; expires: number; signature: string };
  };
  requests: {
    method: string;
    url: string;
    headers: Record<string, string>;
    body: string;
    now: number;
    message: string;
  }[];
  padding: [number, number][];
  responses: { name: string; message: string; status: number | null; body?: string }[];
  mints: [string, string | null][];
}

// Tests run from build/test.
const file = new URL("../../../../tests/vectors/ends.json", import.meta.url);
export const vectors = JSON.parse(readFileSync(file, "utf8")) as Vectors;
