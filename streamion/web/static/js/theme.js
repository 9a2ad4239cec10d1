// Light or dark: as the system is, until the user chooses.

import { byId, element, styled } from "./dom.js";
import { set, state } from "./store.js";

export const FONT = getComputedStyle(document.body).fontFamily;

const KEY = "streamion-theme";
const system = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;

/** One of the stylesheet's colours, for a canvas. */
export function colourOf(name, opacity = 1) {
  const probe = document.body.appendChild(styled(element("i"), { color: `var(--${name})` }));
  const colour = getComputedStyle(probe).color;
  probe.remove();
  return colour.replace("rgb(", "rgba(").replace(")", `, ${opacity})`);
}

/** A browser may refuse storage, and the choice then lasts until the page is closed. */
function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

function apply(theme) {
  if (theme) root.dataset.theme = theme;
  set({ dark: root.dataset.theme ? root.dataset.theme === "dark" : system.matches });
}

export function startTheme() {
  apply(withStorage((storage) => storage.getItem(KEY)));
  system.onchange = () => apply();
  byId("theme").onclick = () => {
    apply(state.dark ? "light" : "dark");
    withStorage((storage) => storage.setItem(KEY, root.dataset.theme));
  };
}
