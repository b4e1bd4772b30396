// One relay as the way to one mint: the key that its clients use, and whether it has just failed.

import type { InnerResponse } from "./binary-http.js";
import { post, type Sealed } from "./exchange.js";
import { SILENCE } from "./tries.js";
import type { Verifier } from "./verifier.js";

/** How long a relay that has failed, or was silent, comes after the others. */
const PASSED_OVER_FOR = 60_000;

export class Link {
  private failedAt = -Infinity;

  constructor(readonly verifier: Verifier) {}

  get hasJustFailed(): boolean {
    return Math.abs(Date.now() - this.failedAt) < PASSED_OVER_FOR;
  }

  /** Notes how a try through this relay goes, unless that is `over` for another reason. */
  async watch<T>(trying: Promise<T>, over: AbortSignal): Promise<T> {
    const noteFailure = () => {
      if (!over.aborted) this.failedAt = Date.now();
    };
    const silence = setTimeout(noteFailure, SILENCE);
    try {
      const result = await trying;
      this.failedAt = -Infinity;
      return result;
    } catch (error) {
      noteFailure();
      throw error;
    } finally {
      clearTimeout(silence);
    }
  }

  async post(sealed: Sealed, over: AbortSignal): Promise<InnerResponse> {
    try {
      return await post(this.verifier.url, sealed, over);
    } catch (error) {
      this.verifier.learnFrom(error);
      throw error;
    }
  }
}
