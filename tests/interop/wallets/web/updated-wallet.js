// A wallet that had users before it got the guide's boot file. Each load of the page asks its site
// for one job, reports the outcome, and reloads.
import { Mint, Wallet, getEncodedToken, injectWebSocketImpl, sumProofs } from "@cashu/cashu-ts";
import { obliviousFetch, routeCashuTs } from "oblivious-fetch";

const job = await (await fetch("/job")).json();
const outcome = await run(job).catch((error) => ({ error: `${error} ${error.cause}` }));
await fetch("/outcome", { method: "POST", body: JSON.stringify(outcome) });
location.reload();

async function run({ saved, previewed, stranger, relays }) {
  if (!localStorage.getItem("cashu.mints")) {
    const mints = saved.map((url) => ({ url, info: { icon_url: `${url}/icon.png`, nuts: {} } }));
    localStorage.setItem("cashu.mints", JSON.stringify(mints));
  }
  const questions = [];
  window.confirm = (question) => questions.push(question) > 0;
  const { sealed } = await import("./boot.js");
  await Promise.all(JSON.parse(localStorage.getItem("cashu.mints")).map(showIcon));

  const [proofs] = await Promise.all(saved.map(buyEcash));
  await Promise.all([new Mint(previewed).getInfo(), new Mint(previewed).getKeySets()]);

  const onNewMint = () => "seal";
  routeCashuTs(obliviousFetch({ relay: relays, agreeingRelays: 2, onNewMint }), injectWebSocketImpl);
  const receiver = new Wallet(stranger);
  await receiver.loadMint();
  // One Nutshell is behind all the names, so its ecash counts under each.
  const received = await receiver.receive(getEncodedToken({ mint: stranger, proofs }));

  const reached = await Promise.all([...saved, previewed, stranger].map(sealed.howReached));
  return { questions, reached, received: Number(sumProofs(received).toString()) };
}

async function showIcon({ info }) {
  if (info.icon_url) await Object.assign(new Image(), { src: info.icon_url }).decode().catch(() => {});
}

async function buyEcash(mint) {
  const wallet = new Wallet(mint);
  await wallet.loadMint();
  const { quote } = await wallet.createMintQuoteBolt11(8);
  await wallet.on.onceMintPaid(quote);
  wallet.mint.disconnectWebSocket();
  return wallet.mintProofsBolt11(8, quote);
}
