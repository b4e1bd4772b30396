// Usage: node wallets.mjs URL LOCAL_ADDRESS [CA_FILE]
// Pays over HTTP/1.1 and HTTP/2 until standard input ends, and prints a line of JSON for each payment.
// A line of input starts a few slow payments. Nothing is sent twice, unless HTTP/2 proves it unsent.

import { readFileSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

const [url, localAddress, caFile] = process.argv.slice(2);
const options = { localAddress, servername: "relay.test", ca: caFile && readFileSync(caFile) };
const web = url.startsWith("https:") ? https : http;
const type = { "content-type": "message/ohttp-req" };
const LONGEST_RUN = 300_000;
let isOver = false;
let count = 0;

function http1Wallet(keepAlive) {
  const agent = new web.Agent({ keepAlive });
  const headers = { ...type, host: "relay.test" };
  return (body) =>
    new Promise((resolve, reject) => {
      const request = web.request(url, { ...options, agent, headers, method: "POST" }, (answer) =>
        text(answer).then((echo) => resolve(`${answer.statusCode} ${echo}`), reject),
      );
      request.on("error", reject).end(body);
    });
}

function http2Wallet() {
  const headers = { ...type, ":method": "POST", ":authority": "relay.test", ":path": new URL(url).pathname };
  let session;
  return async function send(body) {
    if (!session || session.closed || session.destroyed) {
      session = http2.connect(url, options).on("error", () => {});
    }
    const carrier = session;
    const stream = carrier.request(headers);
    let status;
    stream.on("response", (head) => (status = head[":status"])).end(body);
    try {
      const echo = await text(stream);
      return `${status} ${echo}`;
    } catch (error) {
      // Only a GOAWAY that excludes the stream is proof.
      if (carrier.closed && stream.rstCode === http2.constants.NGHTTP2_REFUSED_STREAM) return send(body);
      throw error;
    }
  };
}

async function pay(wallet, kind) {
  const body = `${kind} ${process.pid}-${count++}`;
  const outcome = await wallet(body).catch(String);
  console.log(JSON.stringify({ body, outcome }));
}

async function keepPaying(wallet, kind) {
  while (!isOver) {
    await pay(wallet, kind);
    await sleep(20);
  }
}

const shared = http2Wallet();
const work = [
  keepPaying(http1Wallet(true), "http1"),
  keepPaying(http1Wallet(false), "http1"),
  keepPaying(shared, "http2"),
  keepPaying(shared, "http2"),
  keepPaying(http2Wallet(), "http2"),
];
setTimeout(() => process.exit(1), LONGEST_RUN);
for await (const _line of process.stdin) {
  for (let pair = 0; pair < 5; pair++) work.push(pay(http1Wallet(false), "slow"), pay(http2Wallet(), "slow"));
  work.push(pay(shared, "slow"), pay(shared, "slow"));
}
isOver = true;
await Promise.all(work);
process.stdout.write("", () => process.exit(0));
