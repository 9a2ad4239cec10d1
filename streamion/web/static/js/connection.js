// Listens for the status that the server pushes each epoch, and connects again by itself.

import { set } from "./store.js";

const SILENCE_MS = 20_000; // the server speaks at least every 5 s
const RETRY_MS = [500, 1000, 2000, 5000];

let source = null;
let timer = null;
let failures = 0;
let connections = 0;

function after(delayMs, action) {
  clearTimeout(timer);
  timer = setTimeout(action, delayMs);
}

function lost() {
  source.close();
  set({ lost: true });
  after(RETRY_MS[Math.min(failures++, RETRY_MS.length - 1)], connect);
}

/** A hidden tab lets go, because a browser allows only six connections to a server. */
function connect() {
  source?.close();
  clearTimeout(timer);
  if (document.hidden) return;
  const connection = ++connections;
  source = new EventSource("api/v1/events");
  source.addEventListener("error", lost);
  source.addEventListener("status", (event) => {
    const status = JSON.parse(event.data);
    failures = 0;
    after(SILENCE_MS, lost);
    set({ status, connection, epoch: status.time ?? null, lost: false });
  });
  after(SILENCE_MS, lost);
}

export function startConnection() {
  document.addEventListener("visibilitychange", connect);
  connect();
}
