// What a browser downloads, with the versions in the lock file: bundled, minified and gzipped.
// package.json names @noble/ciphers only to hold it at 2.4, since 2.5 is 2.5 KB larger.

import assert from "node:assert/strict";
import { test } from "node:test";
import { gzipSync } from "node:zlib";

import { buildSync } from "esbuild";

const PACKAGE = 'export * from "../src/index.js";';
const WALLET = 'export { Wallet } from "@cashu/cashu-ts";';

function sizeOf(contents: string): number {
  const { outputFiles } = buildSync({
    stdin: { contents, resolveDir: import.meta.dirname },
    bundle: true,
    minify: true,
    format: "esm",
    legalComments: "none",
    write: false,
  });
  return gzipSync(outputFiles[0]?.contents ?? assert.fail("no bundle"), { level: 9 }).length;
}

// Most of it is the libraries. These bounds only stop the package from growing unnoticed.
test("it adds at most 29,500 bytes to cashu-ts, which shares its libraries", (context) => {
  const added = sizeOf(PACKAGE + WALLET) - sizeOf(WALLET);
  context.diagnostic(`${added} bytes`);
  assert.ok(added <= 29_500);
});

test("alone, with its libraries, it is at most 39,000 bytes", (context) => {
  const alone = sizeOf(PACKAGE);
  context.diagnostic(`${alone} bytes`);
  assert.ok(alone <= 39_000);
});
