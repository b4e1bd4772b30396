// A web wallet on cashu-ts and oblivious-fetch. Each load of the page asks its site for one job,
// reports the outcome, and reloads.
import { Wallet, getEncodedToken, injectWebSocketImpl, sumProofs } from "@cashu/cashu-ts";
import { obliviousFetch, routeCashuTs } from "oblivious-fetch";
import * as polyfill from "whatwg-fetch";

const job = await (await fetch("/job")).json();
const outcome = await run(job).catch((error) => {
  const { code, mayHaveRun } = error.cause ?? error;
  return { error: String(error), code, mayHaveRun };
});
await fetch("/outcome", { method: "POST", body: JSON.stringify(outcome) });
location.reload();

async function run({ relay, mint, invoice, platform, forgetful }) {
  if (platform !== "browser") delete Crypto.prototype.subtle;
  if (platform === "react-native") {
    // React Native's fetch is this polyfill, which has no streams.
    const { fetch, Headers, Request, Response } = polyfill;
    Object.assign(globalThis, { fetch, Headers, Request, Response });
  }
  // Cookies ignore ports, so this one would go to both the relay and the mint.
  document.cookie = "user=alice; SameSite=None; Secure";

  async function connect() {
    const sealed = obliviousFetch({ relay });
    routeCashuTs(sealed, injectWebSocketImpl);
    await sealed.trust(mint);
  }
  await connect();
  // A new client has forgotten which relay has failed, and so gives that one every payment.
  const beforePayment = forgetful ? connect : () => {};
  return { ...(await pay(mint, invoice, beforePayment)), hasSubtle: crypto.subtle !== undefined };
}

async function pay(mint, invoice, beforePayment) {
  const wallet = new Wallet(mint);
  await wallet.loadMint();

  const quote = await wallet.createMintQuoteBolt11(64);
  const subscribed = await wallet.on.onceMintPaid(quote.quote).then(
    () => true,
    () => false,
  );
  wallet.mint.disconnectWebSocket();
  await beforePayment();
  const minted = await wallet.mintProofsBolt11(64, quote.quote);
  await beforePayment();
  const { keep, send } = await wallet.send(32, minted);
  const token = getEncodedToken({ mint, proofs: send });
  await beforePayment();
  const received = await wallet.receive(token);
  const spentTwice = await wallet.receive(token).catch((error) => error.code);
  await beforePayment();
  const melt = await wallet.meltProofsBolt11(await wallet.createMeltQuoteBolt11(invoice), received);

  const sum = (proofs) => Number(sumProofs(proofs).toString());
  const balance = sum([...keep, ...melt.change]);
  return { amounts: [minted, received].map(sum), balance, melt: melt.quote.state, spentTwice, subscribed };
}
