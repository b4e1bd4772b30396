import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import typescript from "typescript-eslint";

export default defineConfig(
  { ignores: ["build", "dist", "test/installed/"] },
  {
    files: ["**/*.ts"],
    extends: [js.configs.recommended, typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      "@typescript-eslint/restrict-template-expressions": ["error", { allowNumber: true }],
      "@typescript-eslint/no-floating-promises": [
        "error",
        { allowForKnownSafeCalls: [{ from: "package", package: "node:test", name: "test" }] },
      ],
    },
  },
  {
    // The wallets of the repository's other tests, for Node and for browsers.
    files: ["tests/**/*.{js,mjs}"],
    extends: [js.configs.recommended],
    rules: { "no-undef": "off", "no-unused-vars": ["error", { varsIgnorePattern: "^_" }] },
  },
  {
    // Every request leaves through http.ts, which keeps cookies, referrers and redirects out.
    files: ["src/**"],
    ignores: ["src/http.ts"],
    rules: { "no-restricted-globals": ["error", "fetch", "XMLHttpRequest", "WebSocket"] },
  },
);
