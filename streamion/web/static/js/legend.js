// What the map shows: the choice of layer, region and overlays, and the colour scale.

import { byId, choices, element, setChildren, setText, styled } from "./dom.js";
import { LAYERS } from "./layers.js";
import { set, state, watch } from "./store.js";

function drawScale() {
  if (!state.drawn) return;
  const { layer, range, peak } = state.drawn;
  const image = new ImageData(Uint8ClampedArray.from(layer.colours.flatMap((colour) => [...colour, 255])), layer.colours.length);
  byId("scale-bar").getContext("2d").putImageData(image, 0, 0);
  setText(byId("scale-title"), `${layer.label}, ${layer.unit}`);
  setText(byId("scale-help"), layer.help);
  if (!range) return setChildren(byId("scale-ticks"), []);
  const [low, high] = range;
  const share = (value) => (value - low) / (high - low);
  const inner = d3.ticks(low, high, 6).filter((value) => share(value) > 0.08 && share(value) < 0.92);
  const open = layer.range ? layer !== LAYERS.iri : peak?.value > high;
  const ticks = [low, ...inner, high].map((value) => {
    const text = `${open && value === high ? "≥ " : ""}${+value.toFixed(2)}`.replace("-", "−");
    return styled(element("span", {}, text), { left: `${100 * share(value)}%` });
  });
  setChildren(byId("scale-ticks"), ticks);
}

/** Until the user chooses, a regional network gets its first region's map. */
function chooseRegion() {
  const regions = state.status?.regions ?? [];
  const usual = state.regionalNetwork ? regions[0] : null;
  const shownRegion = regions.find((name) => name === (state.region ?? usual)) ?? null;
  const options = regions.map((name) => element("option", { value: name }, `Regional map: ${name}`));
  const select = byId("region");
  setChildren(select, [element("option", { value: "" }, "Global map"), ...options]);
  select.hidden = !regions.length;
  if (select.value !== (shownRegion ?? "")) select.value = shownRegion ?? "";
  set({ shownRegion });
}

export function startLegend() {
  const layers = Object.entries(LAYERS).map(([name, { label }]) => [name, label]);
  const check = choices(byId("layers"), layers, (layer) => set({ layer }));
  watch(["layer"], () => check(state.layer));
  watch(["drawn"], drawScale);

  byId("region").onchange = (event) => set({ region: event.target.value, view: null });
  watch(["status", "region", "regionalNetwork"], chooseRegion);

  const boxes = [...document.getElementsByName("show")];
  byId("keys").onchange = () => set({ show: boxes.filter((box) => box.checked).map((box) => box.value).sort() });
  watch(["show"], () => boxes.forEach((box) => (box.checked = state.show.includes(box.value))));
}
