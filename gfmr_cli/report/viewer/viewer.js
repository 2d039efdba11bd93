// The viewer's state and controls.
// A view has `box`, `help`, `node`, `location`, `address`, `goTo`, `restore`, `focus` and `draw`.

import { unpacked } from "./arrays.js";
import { formatted } from "./numbers.js";
import { colourAt, div, element, nodeColours, part } from "./painting.js";
import { factsAt, whyEmpty } from "./readout.js";
import { saveView } from "./saving.js";
import { Slices } from "./slices.js";
import { Surface } from "./surfaces.js";
import { Thresholds, leastShown } from "./thresholds.js";

const frame = document.getElementById("viewer");
const content = JSON.parse(part("content").textContent);
const ROWS = "[data-cluster], [data-node]";
const DOUBLE_CLICK = 350; // ms

// Only the chosen term's arrays are held. `preferredMap` is the map that the user last chose.
// `table` is "test" or "tail", the cluster table whose current cluster is outlined.
const state = {
  views: [],
  view: null,
  term: null,
  preferredMap: null,
  map: null,
  table: null,
  colours: null,
  isDrawPending: false,
  nWaiting: 0, // steps that are under way, and will change the view
  isInAddress: false, // The address is left alone until the user has changed the view.
  isHeld: false, // Browsers limit how often the address may change, so a drag changes it once.
};
const thresholds = new Thresholds(content.alpha, recolour);

async function whileBusy(step) {
  state.nWaiting++;
  frame.ariaBusy = "true";
  await step();
  state.nWaiting--;
  redraw();
}

/** Return whether the term is now shown, which it is not if another was chosen meanwhile. */
async function chooseTerm(label) {
  part("term").value = label;
  if (state.term?.label === label) return true;
  const term = await unpacked(content.terms.find((x) => x.label === label));
  if (part("term").value !== label) return false;
  state.term = term;
  part("map").replaceChildren(...term.maps.map((x) => new Option(x.name, x.key)));
  const tables = document.querySelectorAll(`#term-${CSS.escape(label)} .scrolls:has([data-term])`);
  part("tables").replaceChildren(...[...tables].map((x) => x.cloneNode(true)));
  chooseMap(state.preferredMap);
  return true;
}

function chooseMap(key) {
  const { maps, opensOn, isTested } = state.term;
  const named = (key) => maps.find((x) => x.key === key);
  const map = (state.map = thresholds.map = named(key) ?? named(opensOn) ?? maps[0]);
  const [low, high] = map.range,
    bar = new ImageData(1, part("key").height);
  for (let row = 0; row < bar.height; row++) {
    const at = colourAt(map, high - ((row + 0.5) / bar.height) * (high - low));
    bar.data.set(map.colours.data.subarray(at, at + 4), 4 * row);
  }
  part("key").getContext("2d").putImageData(bar, 0, 0);
  const tick = ([value, name]) =>
    element("span", { style: `bottom: ${(100 * (value - low)) / (high - low)}%` }, name);
  part("ticks").replaceChildren(...map.ticks.map(tick));
  part("title").textContent = map.title;
  part("map").value = map.key;
  // Once a term is tested, the clusters of its tail go only with the map of tails.
  const table = isTested && map.stat !== "tails" ? "test" : "tail";
  state.table = table in state.term.tables ? table : null;
  for (const one of part("tables").querySelectorAll("[data-table]")) {
    one.parentElement.hidden = one.dataset.table !== table;
  }
  recolour();
}

function recolour() {
  const { map } = state;
  thresholds.show();
  state.colours = nodeColours(map, leastShown(map, thresholds.value));
  part("empty").textContent = state.colours.isEmpty
    ? whyEmpty(map, thresholds.value, content.noun)
    : "";
  redraw();
}

function goToNode(node) {
  const numbers = state.term.tables[state.table]?.numbers.data;
  const isInCluster = (x) => x === node || (numbers?.[node] && numbers[x] === numbers[node]);
  state.view = state.views.find((x) => x.goTo(node, isInCluster)) ?? state.view;
}

/** Draw at most once per frame, however fast the pointer moves. Returns the view that was current. */
function redraw(view) {
  const earlier = state.view;
  state.view = view ?? earlier;
  frame.ariaBusy = "true";
  if (!state.isDrawPending) requestAnimationFrame(draw);
  state.isDrawPending = true;
  return earlier;
}

function draw() {
  const { term, map, view, table, colours } = state,
    node = view.node;
  const numbers = term.tables[table]?.numbers.data,
    number = numbers?.[node] ?? 0;
  // An outline on any other p map would pass for that map's own cluster.
  const hasOutline = part("outline").checked && (map.kind !== "p" || map.stat === "logpfwe");
  const isOutlined = hasOutline && number ? (other) => numbers[other] === number : null;
  const style = { colours, isOutlined, isDotted: table === "tail" };
  for (const one of state.views) one.draw(style, one === view);
  const fact = ([name, value]) =>
    element("div", {}, element("dt", {}, name), element("dd", {}, value));
  part("readout").replaceChildren(...[...view.location, ...factsAt(node, content, state)].map(fact));
  for (const row of part("tables").querySelectorAll(ROWS)) {
    const { cluster, node: peak } = row.dataset;
    row.classList.toggle("current", cluster ? Number(cluster) === number : Number(peak) === node);
  }
  part("command").textContent = plotCommand();
  if (state.isInAddress && !state.isHeld && !state.nWaiting) writeAddress();
  state.isDrawPending = false;
  frame.ariaBusy = String(state.nWaiting > 0);
}

const fileName = (suffix) => `${state.map.label}_${state.map.stat}.${suffix}`;

function plotCommand() {
  const { map, views } = state,
    surfaces = views.filter((x) => x instanceof Surface);
  const words = [content.command, "--term", map.label, "--map", map.stat];
  const flags = views.find((x) => x instanceof Slices)?.flags ?? [];
  if (surfaces.length || flags.length) words.push("--view", surfaces.length ? "surface" : "ortho");
  if (surfaces.some((x) => x.isTurned)) flags.push(`--sides=${surfaces.flatMap((x) => x.sides)}`);
  if (thresholds.value !== thresholds.standard) flags.push("--threshold", thresholds.value);
  if (!part("outline").checked) flags.push("--no-outline");
  return [...words, ...flags, "--out", fileName("svg")].join(" ");
}

function writeAddress() {
  const entries = [
    ["term", state.term.label],
    ["map", state.map.key],
    ["threshold", thresholds.value],
    ["outline", Number(part("outline").checked)],
    ["on", state.views.indexOf(state.view)],
    ...state.views.map((view, i) => [`view${i}`, view.address.join(",")]),
  ];
  const hash = `#${entries.map((entry) => entry.join("=")).join("&")}`;
  try {
    if (hash !== location.hash) history.replaceState(null, "", hash);
  } catch {
    // A page that is embedded in another, as in a notebook, may not change its address.
  }
}

/** Show the view in the address, and return whether there is one. Parts that do not fit are ignored. */
async function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  if (!content.terms.some((x) => x.label === given.get("term"))) return false;
  state.preferredMap = given.get("map");
  if (!(await chooseTerm(given.get("term")))) return true;
  chooseMap(state.preferredMap);
  if (given.has("threshold")) thresholds.set(Number(given.get("threshold")));
  part("outline").checked = given.get("outline") !== "0";
  for (const node of state.term.opensAt ?? []) goToNode(node);
  state.views.forEach((view, i) => {
    const numbers = given.get(`view${i}`)?.split(",").map(Number);
    if (numbers?.length === view.address.length && numbers.every(Number.isFinite))
      view.restore(numbers);
  });
  state.view = state.views[Number(given.get("on") ?? NaN)] ?? state.view;
  state.isInAddress = true;
  recolour();
  return true;
}

async function showTerm(label) {
  if (await chooseTerm(label)) for (const node of state.term.opensAt ?? []) goToNode(node);
}

async function showRow(row) {
  const { term, table } = row.closest("table").dataset,
    { cluster, node, map } = row.dataset;
  if (!(await chooseTerm(term))) return;
  if (map) chooseMap(map);
  else if (table === "tail" && state.table !== "tail") chooseMap("tails");
  else if (table === "test" && state.table !== "test") chooseMap(state.term.opensOn);
  goToNode(cluster ? state.term.tables[table].points[cluster - 1] : Number(node));
}

/** Go to the viewer after a click on a row of a table, or on a term's button. */
function follow(event) {
  const row = event.target.closest(ROWS),
    button = event.target.closest("button[data-term]");
  const isSelecting = () => event.type === "click" && row && !getSelection().isCollapsed;
  const term = button?.dataset.term ?? row?.closest("table").dataset.term;
  if (!content.terms.some((x) => x.label === term) || isSelecting()) return;
  const isOutside = !frame.contains(row);
  state.isInAddress = true;
  whileBusy(async () => {
    await (button ? showTerm(term) : showRow(row));
    state.view.focus();
    redraw();
    if (!isOutside && part("panels").getBoundingClientRect().top >= 0) return;
    // This may be the first half of a double click, which selects a word.
    if (row && event.detail) await new Promise((done) => setTimeout(done, DOUBLE_CLICK));
    if (!isSelecting()) frame.scrollIntoView();
  });
}

function addControls() {
  for (const group of new Set(content.terms.map((x) => x.group).sort())) {
    const options = content.terms.filter((x) => x.group === group).map((x) => new Option(x.label));
    part("term").append(...(group ? [element("optgroup", { label: group }, ...options)] : options));
  }
  for (const { label } of content.terms) {
    const headings = `#term-${CSS.escape(label)} > h3, #finding-${CSS.escape(label)} h3`;
    for (const heading of document.querySelectorAll(headings)) {
      const button = element("button", {}, "Show in the viewer");
      button.dataset.term = label;
      heading.append(button);
    }
    for (const row of document.getElementById(`term-${label}`)?.querySelectorAll(ROWS) ?? [])
      row.tabIndex = 0;
  }
  part("term").onchange = ({ target }) => whileBusy(() => chooseTerm(target.value));
  part("map").onchange = ({ target }) => chooseMap((state.preferredMap = target.value));
  part("outline").onchange = () => redraw();
  part("save").onclick = () => {
    const { kind, range } = state.map,
      value = formatted(thresholds.value);
    const sign = range[0] < 0 ? "; warm is positive" : "",
      rule = kind === "p" ? `p ≤ ${value}${sign}` : `values within ±${value} are hidden`;
    saveView(state.term.title + (thresholds.value ? ` (${rule})` : ""), fileName("png"));
  };
}

function listen() {
  document.addEventListener("click", follow);
  document.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && event.target.matches(ROWS)) follow(event);
  });
  for (const type of ["pointerdown", "keydown", "input", "change", "paste"]) {
    frame.addEventListener(type, (event) => {
      state.isInAddress = true;
      state.isHeld ||= type === "pointerdown" || Boolean(event.repeat);
      if (type === "change") state.isHeld = false; // A menu may swallow the pointer's release.
    });
  }
  for (const type of ["pointerup", "pointercancel", "keyup"]) {
    document.addEventListener(type, () => {
      if (state.isHeld) redraw();
      state.isHeld = false;
    });
  }
  // After a link to a section of the page, drawing puts the view back into the address.
  window.addEventListener("hashchange", () =>
    whileBusy(async () => (await readAddress()) && frame.scrollIntoView()),
  );
}

async function start() {
  const scene = (content.scene = await unpacked(content.scene));
  const surfaces = scene.surfaces.map((surface) => new Surface(surface, redraw)),
    slices = scene.grid ? [new Slices(scene.grid, redraw)] : [];
  state.views = [...slices, ...surfaces];
  state.view = state.views[0];
  part("panels").append(
    div("surfaces", ...surfaces.map((x) => x.box)),
    ...slices.map((x) => x.box),
  );
  part("help").textContent = [
    ...new Set(state.views.map((x) => x.help)),
    "Click a row of any table of clusters or peaks to go there.",
  ].join(" ");
  addControls();
  const isLinked = await readAddress();
  if (!isLinked) await showTerm(content.terms[0].label);
  listen();
  part("absent").remove();
  frame.hidden = false;
  if (isLinked) frame.scrollIntoView();
}

if ("DecompressionStream" in window && content.terms.length) whileBusy(start);
