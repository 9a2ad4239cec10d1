// Keeps keys of the state filled from the API.

import { set, state, watch } from "./store.js";

const RETRY_MS = 3000;
const PATIENCE_MS = 60_000;

export function address(route, parameters = {}) {
  const given = Object.entries(parameters).filter(([, value]) => value !== null && value !== undefined);
  return `api/v1/${route}${given.length ? `?${new URLSearchParams(given)}` : ""}`;
}

/** What to say in place of data that has not come. Null if it has. */
export function waitingText(name) {
  return { loading: "Loading…", failed: "Could not load this. Trying again." }[state[`${name}Load`]] ?? null;
}

/**
 * `want` gives an address for each key of the state, or a false value for none. They are filled together.
 * `<name>Load` is "loading", "failed" or null.
 *
 * Other addresses mean another subject: the keys are emptied at once, so that nothing is shown under a wrong name.
 * Only data that names itself may `stay`. A new `version` of the same addresses waits for `restMs`.
 * One request runs at a time, so a slow browser skips epochs.
 */
export function follow(name, keys, want, { version = () => state.epoch, restMs = 0, stay = false } = {}) {
  const flag = `${name}Load`;
  let subject = null;
  let loaded = null;
  let request = null;
  let timer = null;

  function later(delayMs) {
    clearTimeout(timer);
    timer = setTimeout(check, delayMs);
  }

  function turnTo(urls) {
    const any = Object.values(urls).some(Boolean);
    [subject, loaded] = [JSON.stringify(urls), null];
    set({ [flag]: any ? "loading" : null });
    if (stay && any) return;
    request?.abort();
    set(Object.fromEntries(Object.keys(urls).map((key) => [key, null])));
  }

  async function check() {
    if (!state.status) return;
    const urls = want();
    if (JSON.stringify(urls) !== subject) turnTo(urls);
    if (state.lost && state[flag]) set({ [flag]: "failed" });
    const asked = { subject, version: `${state.connection} ${version()}`, at: performance.now() };
    if (request || state.lost || !Object.values(urls).some(Boolean) || asked.version === loaded?.version) return;
    if (loaded && asked.at < loaded.at + restMs) return later(loaded.at + restMs - asked.at);
    const { signal } = (request = new AbortController());
    const answers = await loadAll(urls, signal).catch(() => null);
    request = null;
    if (signal.aborted) return check();
    if (answers) set(answers);
    if (asked.subject !== subject) return check();
    set({ [flag]: answers ? null : "failed" });
    if (!answers) return later(RETRY_MS);
    loaded = asked;
    check();
  }

  watch(["status", "lost", ...keys], check);
}

async function loadAll(urls, signal) {
  const entry = async ([key, url]) => [key, url ? await load(url, signal) : null];
  return Object.fromEntries(await Promise.all(Object.entries(urls).map(entry)));
}

/** Null if the server says that there is no such thing. It throws if it is worth asking again. */
async function load(url, signal) {
  const response = await fetch(url, { signal: AbortSignal.any([signal, AbortSignal.timeout(PATIENCE_MS)]) });
  if (response.status === 404) return null;
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}
