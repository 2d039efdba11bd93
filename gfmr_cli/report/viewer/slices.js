// Three orthogonal slices through one point, along the world's axes, by nearest neighbour.

import { coordinates, decimalsFor, rounded, takeNumbers } from "./numbers.js";
import {
  blankPicture,
  centralItem,
  clamp,
  div,
  element,
  makeCanvas,
  paint,
  pointerAt,
  stroke,
} from "./painting.js";

const SLICE_PIXELS = 640; // along the longest side
const PLANES = [
  [1, 2],
  [0, 2],
  [0, 1],
]; // the axes across and up a slice, by the axis that it cuts
const ENDS = [
  ["L", "R"],
  ["P", "A"],
];
const KEY_STEPS = {
  ArrowLeft: [0, -1],
  ArrowRight: [0, 1],
  ArrowDown: [1, -1],
  ArrowUp: [1, 1],
  PageDown: [2, -1],
  PageUp: [2, 1],
};

const transformed = (affine, [x, y, z]) =>
  affine.map((row) => row[0] * x + row[1] * y + row[2] * z + row[3]);

function valueAt({ shape, toIndex: [a, b, c], values }, place, time) {
  const x = place[0],
    y = place[1],
    z = place[2];
  const i = Math.round(a[0] * x + a[1] * y + a[2] * z + a[3]);
  const j = Math.round(b[0] * x + b[1] * y + b[2] * z + b[3]);
  const k = Math.round(c[0] * x + c[1] * y + c[2] * z + c[3]);
  if (i < 0 || j < 0 || k < 0 || i >= shape[0] || j >= shape[1] || k >= shape[2]) return -1;
  return values.data[((i * shape[1] + j) * shape[2] + k) * shape[3] + time];
}

export class Slices {
  help = "Click or drag in a slice, use the arrow and page keys, or paste coordinates into a box.";

  /** `onMove` is called with this view when the user has moved in it. */
  constructor(grid, onMove) {
    Object.assign(this, { grid, onMove, time: 0 });
    const toIndex = grid.nodes.toIndex;
    this.sides = grid.bounds.map(([low, high]) => high - low);
    this.steps = [0, 1, 2].map((a) => 1 / Math.max(...toIndex.map((row) => Math.abs(row[a]))));
    this.decimals = decimalsFor(Math.min(...this.steps));
    this.isOblique = toIndex.some(
      (row) => row.slice(0, 3).filter((x, a) => Math.abs(x) * this.steps[a] > 1e-3).length > 1,
    );
    this.setPlace(grid.bounds.map(([low, high]) => (low + high) / 2));
    this.panels = (grid.planeToWorld ? [2] : [0, 1, 2]).map((axis) => this.makePanel(axis));
    const row = div("row", ...this.panels.map((x) => x.box));
    const tallest = Math.max(...this.panels.map((x) => x.canvas.height));
    const totalWidth = this.panels.reduce((sum, x) => sum + x.canvas.width, 0);
    row.style.maxWidth = `${((grid.planeToWorld ? 24 : 19) * totalWidth) / tallest}rem`;
    this.box = element("div", {}, row);
    if (grid.nodes.shape[3] > 1) {
      this.timeSlider = this.makeSlider("t", 0, grid.nodes.shape[3] - 1, 1, (time) =>
        this.restore([...this.place, time]),
      );
      this.box.append(this.timeSlider.box);
    }
  }

  makePanel(axis) {
    const plane = PLANES[axis],
      scale = SLICE_PIXELS / Math.max(...this.sides);
    const [width, height] = plane.map((a) => Math.max(1, Math.round(scale * this.sides[a])));
    const canvas = makeCanvas(width, height, `Slice at one ${"xyz"[axis]}`);
    const moveTo = (a, value) => this.setPlace(this.place.with(a, value));
    const point = (event) => {
      const [across, down] = pointerAt(canvas, event),
        place = [...this.place];
      [across, 1 - down].forEach((fraction, i) => {
        place[plane[i]] = this.grid.bounds[plane[i]][0] + fraction * this.sides[plane[i]];
      });
      this.setPlace(place);
      this.onMove(this);
    };
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      point(event);
    };
    canvas.onpointermove = (event) => canvas.hasPointerCapture(event.pointerId) && point(event);
    canvas.onkeydown = (event) => {
      if (!(event.key in KEY_STEPS)) return;
      const [along, sign] = KEY_STEPS[event.key],
        a = [...plane, axis][along];
      event.preventDefault();
      moveTo(a, this.place[a] + sign * this.steps[a]);
      this.onMove(this);
    };
    const box = div("panel", div("picture", canvas));
    box.style.flexGrow = Math.max(width, SLICE_PIXELS / 2);
    canvas.style.width = `${(100 * width) / box.style.flexGrow}%`;
    if (this.grid.planeToWorld) return { axis, canvas, box };
    const [low, high] = this.grid.bounds[axis],
      step = this.steps[axis];
    const first = this.place[axis] - step * Math.floor((this.place[axis] - low) / step);
    const slider = this.makeSlider("xyz"[axis], first, high, step, (value) => moveTo(axis, value));
    box.prepend(div("ends", ...ENDS[plane[0]].map((x) => element("span", {}, x))));
    box.append(slider.box);
    return { axis, canvas, box, slider };
  }

  makeSlider(name, min, max, step, set) {
    const range = element("input", { type: "range", min, max, step, ariaLabel: name });
    const number = element("input", { type: "text", name, autocomplete: "off", spellcheck: false });
    const box = div("slider", element("label", {}, `${name} `, number), range);
    let value = null;
    const move = (to) => {
      set(to);
      this.onMove(this);
    };
    const showInBox = takeNumbers(number, (numbers) => {
      if (numbers.length === 1) move(numbers[0]);
      else if (numbers.length === 3 || numbers.length === this.address.length) {
        this.restore(numbers);
        this.onMove(this);
      } else return false;
      return true;
    });
    range.oninput = () => move(range.valueAsNumber);
    number.onkeydown = (event) => {
      if (event.key !== "ArrowUp" && event.key !== "ArrowDown") return;
      event.preventDefault();
      move((value += KEY_STEPS[event.key][1] * step));
    };
    const show = (current) => {
      range.value = value = current;
      showInBox(rounded(value, this.decimals));
      box.dataset.label = `${name} = ${coordinates([value], this.decimals)}`;
    };
    return { box, show };
  }

  /** Snap to a voxel's centre, except on an oblique grid, where the other slices would jump. */
  setPlace(place) {
    const { bounds, nodes } = this.grid,
      margins = this.steps.map((step) => 1e-3 * step);
    place = place.map((x, a) => clamp(x, bounds[a][0] + margins[a], bounds[a][1] - margins[a]));
    this.place = this.isOblique
      ? place
      : transformed(nodes.toWorld, transformed(nodes.toIndex, place).map(Math.round));
  }

  /** Move to a node, and return whether it is in this view. */
  goTo(node) {
    const { shape, toWorld, values } = this.grid.nodes;
    const placeOf = (item) => {
      const voxel = Math.floor(item / shape[3]),
        column = Math.floor(voxel / shape[2]);
      const index = [Math.floor(column / shape[1]), column % shape[1], voxel % shape[2]];
      return transformed(toWorld, index);
    };
    const item = centralItem(values.data, node, placeOf);
    if (item !== undefined) [this.place, this.time] = [placeOf(item), item % shape[3]];
    return item !== undefined;
  }

  /** The numbers from which `restore` brings this view back. */
  get address() {
    const place = this.place.map((x) => rounded(x, this.decimals + 1));
    return this.timeSlider ? [...place, this.time] : place;
  }

  restore([x, y, z, time = this.time]) {
    this.setPlace([x, y, z]);
    this.time = clamp(Math.round(time), 0, this.grid.nodes.shape[3] - 1);
  }

  /** The options with which `gfmr plot` draws these slices. */
  get flags() {
    if (this.grid.planeToWorld) return [];
    const cuts = `--cuts=${this.place.map((x) => rounded(x, this.decimals))}`;
    return this.timeSlider ? [cuts, "--time", this.time] : [cuts];
  }

  focus() {
    this.panels.at(-1).canvas.focus({ preventScroll: true });
  }

  get node() {
    return valueAt(this.grid.nodes, this.place, this.time);
  }

  get location() {
    const place = this.place,
      { planeToWorld } = this.grid;
    const world = planeToWorld ? transformed(planeToWorld, place) : place;
    const facts = [["x, y, z", coordinates(world, this.decimals)]];
    if (planeToWorld) facts.push(["Pixel", coordinates([place[0], place[1] / this.steps[1]], 0)]);
    return this.timeSlider ? [...facts, ["Time", this.time]] : facts;
  }

  draw(style, isCurrent) {
    this.timeSlider?.show(this.time);
    for (const panel of this.panels) {
      const { axis, canvas, slider } = panel,
        cut = `${this.place[axis]} ${this.time}`;
      if (panel.cut !== cut) Object.assign(panel, { cut, picture: this.sampled(axis, canvas) });
      const context = paint(canvas, panel.picture, style),
        gap = 12;
      const [across, up] = PLANES[axis].map(
        (a) => (this.place[a] - this.grid.bounds[a][0]) / this.sides[a],
      );
      const x = across * canvas.width,
        y = (1 - up) * canvas.height;
      const cross =
        `M0 ${y}H${x - gap}M${x + gap} ${y}H${canvas.width}` +
        `M${x} 0V${y - gap}M${x} ${y + gap}V${canvas.height}`;
      if (isCurrent) stroke(context, new Path2D(cross));
      slider?.show(this.place[axis]);
    }
  }

  sampled(axis, { width, height }) {
    const { nodes, background, bounds } = this.grid,
      [across, up] = PLANES[axis];
    const picture = blankPicture(width, height),
      place = Float64Array.from(this.place);
    for (let row = 0, i = 0; row < height; row++) {
      place[up] = bounds[up][1] - ((row + 0.5) / height) * this.sides[up];
      for (let column = 0; column < width; column++, i++) {
        place[across] = bounds[across][0] + ((column + 0.5) / width) * this.sides[across];
        picture.nodes[i] = valueAt(nodes, place, this.time);
        picture.greys[i] = valueAt(background, place, 0); // −1 becomes white.
      }
    }
    return picture;
  }
}
