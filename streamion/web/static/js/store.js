// The page's one state. Modules change it with `set`, and draw from it in `watch`.

export const state = {};

const watchers = [];
let changed = new Set();

export function set(changes) {
  for (const [key, value] of Object.entries(changes)) {
    if (state[key] === value) continue;
    state[key] = value;
    if (!changed.size) queueMicrotask(notify);
    changed.add(key);
  }
}

/** Calls `react` now, and once after each batch of changes to any of `keys`. */
export function watch(keys, react) {
  watchers.push({ keys, react });
  react();
}

function notify() {
  const keys = changed;
  changed = new Set();
  for (const watcher of watchers) {
    try {
      if (watcher.keys.some((key) => keys.has(key))) watcher.react();
    } catch (error) {
      reportError(error);
    }
  }
}
