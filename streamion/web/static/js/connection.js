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

/** `newest` is the status of the newest epoch, which after a restart is a stored one. */
function heard(status, connection) {
  const newest = status.time ? status : status.stored;
  set({ status, newest, connection, epoch: newest?.time ?? null, current: Boolean(status.live && status.time), lost: false, stopped: false });
}

/** The service may only have too many listeners, and then still gives its status. */
async function lost() {
  const closed = source;
  closed.close();
  clearTimeout(timer);
  const asked = fetch("api/v1/status", { signal: AbortSignal.timeout(RETRY_MS.at(-1)) });
  const status = await asked.then((response) => response.ok && response.json()).catch(() => null);
  if (source !== closed) return;
  if (status) heard(status, connections);
  else set({ lost: true });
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
  source.addEventListener("stopped", () => set({ stopped: true, lost: true }));
  source.addEventListener("status", (event) => {
    failures = 0;
    after(SILENCE_MS, lost);
    heard(JSON.parse(event.data), connection);
  });
  after(SILENCE_MS, lost);
}

export function startConnection() {
  document.addEventListener("visibilitychange", connect);
  connect();
}
