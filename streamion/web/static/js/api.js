// Keeps a key of the state filled from the API.

import { set, state, watch } from "./store.js";

const RETRY_MS = 3000;

export function address(route, parameters = {}) {
  const given = Object.entries(parameters).filter(([, value]) => value !== null && value !== undefined);
  return `api/v1/${route}${given.length ? `?${new URLSearchParams(given)}` : ""}`;
}

/**
 * `want` gives the address to load, or null for none; `version` changes when its answer may have.
 * One request runs at a time, so a slow browser skips epochs. A new version of the same address
 * waits for `restMs`; a new address, which the user asked for, does not.
 */
export function follow(key, keys, want, { version = () => state.epoch, restMs = 0 } = {}) {
  let loaded = {};
  let busy = false;
  let timer = null;

  function later(delayMs) {
    clearTimeout(timer);
    timer = setTimeout(check, delayMs);
  }

  async function check() {
    if (busy || state.lost || !state.status) return;
    const wanted = { url: want(), version: `${state.connection} ${version()}`, at: performance.now() };
    if (!wanted.url) {
      loaded = {};
      return set({ [key]: null });
    }
    if (wanted.url === loaded.url) {
      if (wanted.version === loaded.version) return;
      if (wanted.at < loaded.at + restMs) return later(loaded.at + restMs - wanted.at);
    }
    busy = true;
    const answer = await load(wanted.url);
    busy = false;
    if (answer === undefined) return later(RETRY_MS);
    loaded = wanted;
    set({ [key]: answer });
    check();
  }

  watch(["status", "lost", ...keys], check);
}

/** Null if the server says that there is no such thing, undefined if it is worth asking again. */
async function load(url) {
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(60_000) });
    if (response.ok) return await response.json();
    return response.status < 500 ? null : undefined;
  } catch {
    return undefined;
  }
}
