export { NoWebSocket, routeCashuTs } from "./cashu-ts.js";
export { type ErrorCode, ObliviousFetchError } from "./errors.js";
export type { Identities } from "./known-mints.js";
export { type Cleaning, withoutDirectLinks } from "./mint-info.js";
export type { Decision, NewMint } from "./new-mints.js";
export { type ObliviousFetch, obliviousFetch, type Options } from "./oblivious-fetch.js";
export type { Store } from "./store.js";
