// Helpers for both slices and surfaces: DOM elements, and colouring nodes.

export function element(tag, properties = {}, ...children) {
  const created = Object.assign(document.createElement(tag), properties);
  created.append(...children);
  return created;
}

export const part = (name) => document.getElementById(`viewer-${name}`);
export const div = (className, ...children) => element("div", { className }, ...children);
export const makeCanvas = (width, height, ariaLabel) =>
  element("canvas", { width, height, tabIndex: 0, ariaLabel });

export const clamp = (x, low, high) => Math.max(low, Math.min(high, x));

/** The offset of a value's RGBA in a map's colours, as in `Layer.coloured`. */
export function colourAt(map, value) {
  const n = map.colours.data.length / 4;
  return 4 * clamp(Math.floor(n * (0.5 + value / (2 * map.range[1]))), 0, n - 1);
}

/** RGBA for each node, and `isEmpty`. Zero, and fewer than `least` steps, is transparent. */
export function nodeColours(map, least) {
  const { data, step } = map.values,
    palette = map.colours.data;
  const colours = new Uint8Array(4 * data.length);
  let isEmpty = true;
  for (let node = 0; node < data.length; node++) {
    if (data[node] === 0 || Math.abs(data[node]) < least) continue;
    const at = colourAt(map, data[node] * step);
    for (let c = 0; c < 4; c++) colours[4 * node + c] = palette[at + c];
    isEmpty = false;
  }
  return Object.assign(colours, { isEmpty });
}

/** For each pixel: its node or −1, the grey under it, and how brightly it is lit. */
export function blankPicture(width, height) {
  const size = width * height;
  const nodes = new Int32Array(size).fill(-1),
    greys = new Uint8Array(size).fill(255);
  return { width, height, nodes, greys, light: new Float32Array(size).fill(1) };
}

/** Draw a picture in the nodes' `colours`, and outline those for which `isOutlined` is true. */
export function paint(canvas, { width, height, nodes, greys, light }, style) {
  const { colours, isOutlined, isDotted } = style;
  const image = new ImageData(width, height),
    pixels = image.data;
  const within = new Uint8Array(nodes.length);
  for (let i = 0; i < nodes.length; i++) {
    const node = nodes[i],
      alpha = node < 0 ? 0 : colours[4 * node + 3] / 255;
    for (let c = 0; c < 3; c++) {
      const over = alpha ? alpha * colours[4 * node + c] : 0;
      pixels[4 * i + c] = light[i] * (over + (1 - alpha) * greys[i]);
    }
    pixels[4 * i + 3] = 255;
    if (node >= 0 && isOutlined?.(node)) within[i] = 1;
  }
  const isInterior = (i) =>
    within[i - 2] && within[i + 2] && within[i - 2 * width] && within[i + 2 * width];
  for (let i = 0; isOutlined && i < nodes.length; i++) {
    if (!within[i] || isInterior(i)) continue;
    if (!isDotted || (Math.floor(i / width / 4) + Math.floor((i % width) / 4)) % 2)
      pixels.fill(20, 4 * i, 4 * i + 3);
  }
  const context = canvas.getContext("2d", { willReadFrequently: true }); // in memory, not on a GPU
  context.putImageData(image, 0, 0);
  return context;
}

/** A dark line on a light one, so that it shows on any colour. */
export function stroke(context, path, dashes = []) {
  context.setLineDash(dashes);
  Object.assign(context, { strokeStyle: "white", lineWidth: 6 }).stroke(path);
  Object.assign(context, { strokeStyle: "#1d2733", lineWidth: 2 }).stroke(path);
}

/** The position of the pointer, as fractions of the canvas from its upper left corner. */
export function pointerAt(canvas, event) {
  const box = canvas.getBoundingClientRect();
  const across = (event.clientX - box.left) / box.width,
    down = (event.clientY - box.top) / box.height;
  return [clamp(across, 0, 0.9999), clamp(down, 0, 0.9999)];
}

/** The index of the most central of a node's voxels or vertices. A parcel has many. */
export function centralItem(nodes, node, placeOf) {
  const items = [];
  for (let i = nodes.indexOf(node); i >= 0; i = nodes.indexOf(node, i + 1)) items.push(i);
  const places = items.map(placeOf);
  const centre = [0, 1, 2].map((a) => places.reduce((sum, x) => sum + x[a], 0) / places.length);
  const distances = places.map((place) => Math.hypot(...place.map((x, a) => x - centre[a])));
  return items[distances.indexOf(distances.reduce((a, b) => Math.min(a, b), Infinity))];
}
