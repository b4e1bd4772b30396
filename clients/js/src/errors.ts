/** What went wrong. docs/wallet-developers.md says what an app should do about each. */
export type ErrorCode =
  | "untrusted"
  | "no-gateway"
  | "no-agreement"
  | "unsupported-keys"
  | "identity-changed"
  | "unsigned-key"
  | "stale-keys"
  | "clock"
  | "unreachable"
  | "unsealed"
  | "bad-answer"
  | "undecided"
  | "aborted";

interface Details {
  status?: number | undefined;
  retryAfter?: number | undefined;
  mayStartUntil?: number;
  cause?: unknown;
}

/** Why a call has no answer from the mint. Its message never quotes a relay or a mint. */
export class ObliviousFetchError extends Error {
  readonly code: ErrorCode;
  /** The status of an answer that was refused. A relay can forge it. */
  readonly status: number | undefined;
  /** The seconds for which that answer asked us to wait. */
  readonly retryAfter: number | undefined;
  /** Whether the request was handed to the relay, and so may have reached the mint. */
  readonly mayHaveRun: boolean;
  /**
   * Until when the request may still start at the mint, to be compared with `Date.now()`. It is 0
   * for a request that was not sent, and `Infinity` at a gateway that has no identity.
   */
  readonly mayStartUntil: number;

  constructor(code: ErrorCode, message: string, details: Details = {}) {
    super(message, { cause: details.cause });
    // Callers of fetch know an abort by this name.
    this.name = code === "aborted" ? "AbortError" : "ObliviousFetchError";
    this.code = code;
    this.status = details.status;
    this.retryAfter = details.retryAfter;
    this.mayStartUntil = details.mayStartUntil ?? 0;
    this.mayHaveRun = this.mayStartUntil > 0;
  }
}

export function codeOf(error: unknown): ErrorCode | undefined {
  return error instanceof ObliviousFetchError ? error.code : undefined;
}

export function aborted(signal: AbortSignal): ObliviousFetchError {
  return new ObliviousFetchError("aborted", "The call was aborted.", { cause: signal.reason });
}

/** Adds what may become of the request, in words too, since cashu-ts may keep only those. */
export function withFate(error: ObliviousFetchError, mayStartUntil: number): ObliviousFetchError {
  const { code, message, status, retryAfter, cause } = error;
  const details = { status, retryAfter, cause, mayStartUntil };
  return new ObliviousFetchError(code, `${message} ${describeFate(mayStartUntil)}`, details);
}

function describeFate(mayStartUntil: number): string {
  if (mayStartUntil === 0) return "The request was not sent.";
  if (mayStartUntil === Infinity) return "The request may have run, or may start at any time.";
  return `The request may have run, or may start until ${new Date(mayStartUntil).toUTCString()}.`;
}
