// One surface from two sides. Each can be turned, and a click picks a vertex.

import { coordinates, decimalsFor, rounded } from "./numbers.js";
import {
  centralItem,
  clamp,
  div,
  element,
  makeCanvas,
  paint,
  pointerAt,
  stroke,
} from "./painting.js";
import { Mesh, axesOf } from "./rendering.js";

const WIDTH = 640,
  HEIGHT = 480,
  QUARTER = Math.PI / 2;
const LEFT = { yaw: 0, pitch: 0 },
  RIGHT = { yaw: Math.PI, pitch: 0 },
  ABOVE = { yaw: -QUARTER, pitch: QUARTER };
const SIDES = [
  ["the left", "the right"],
  ["behind", "the front"],
  ["below", "above"],
];
const KEY_TURNS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const DEGREE = Math.PI / 180;
const DIRECTIONS = [0, 1, -1].flatMap((up) =>
  [0, 1, 2, 3, 4, 5].map((i) => ({ yaw: (i * Math.PI) / 3, pitch: up })),
);

export class Surface {
  help =
    "Click a surface to pick a vertex. Drag it or use the arrow keys to turn it, and " +
    "double-click to reset the view.";

  /**
   * `onMove` gets this view when the user has picked a vertex, and nothing when it turns. It returns
   * the view that was current before.
   */
  constructor(surface, onMove) {
    Object.assign(this, { surface, onMove, mesh: new Mesh(surface), vertex: 0 });
    const longest = Math.max(...this.mesh.sides);
    const [, isFlatInY, isFlatInZ] = this.mesh.sides.map((x) => x < 0.02 * longest);
    let homes = surface.side === "right" ? [RIGHT, LEFT] : [LEFT, RIGHT]; // the initial directions
    if (isFlatInZ) homes = [ABOVE];
    else if (isFlatInY) homes = [{ ...ABOVE, pitch: 0 }];
    this.panels = homes.map((home) => this.makePanel(home));
    this.box = div("surface", ...this.panels.map((x) => x.box));
  }

  makePanel(home) {
    const canvas = makeCanvas(WIDTH, HEIGHT, "Surface");
    const title = element("span"),
      box = div("panel", div("ends", title), canvas);
    const panel = { home, direction: home, canvas, title, box };
    const turn = ({ yaw, pitch }, across, down) => {
      panel.direction = { yaw: yaw + across, pitch: clamp(pitch + down, -QUARTER, QUARTER) };
      this.onMove();
    };
    let drag = null,
      beforeClick = null;
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      drag = { x: event.clientX, y: event.clientY, from: panel.direction, hasMoved: false };
    };
    canvas.onpointermove = (event) => {
      if (!canvas.hasPointerCapture(event.pointerId)) return;
      const across = event.clientX - drag.x,
        down = event.clientY - drag.y;
      drag.hasMoved ||= Math.hypot(across, down) > 4;
      if (drag.hasMoved) turn(drag.from, across / 100, down / 100);
    };
    canvas.onclick = (event) => {
      const [across, down] = pointerAt(canvas, event);
      const vertex =
        panel.picture.vertices[Math.floor(down * HEIGHT) * WIDTH + Math.floor(across * WIDTH)];
      if (event.detail > 1) return;
      beforeClick = { vertex: this.vertex, view: this.onMove() };
      if (drag?.hasMoved || vertex < 0) return;
      this.vertex = vertex;
      this.onMove(this);
    };
    // A double click starts with a click, whose pick is undone.
    canvas.ondblclick = () => {
      this.vertex = beforeClick?.vertex ?? this.vertex;
      panel.direction = home;
      this.onMove(beforeClick?.view);
    };
    canvas.onkeydown = (event) => {
      if (!(event.key in KEY_TURNS)) return;
      event.preventDefault();
      turn(panel.direction, ...KEY_TURNS[event.key].map((sign) => (sign * Math.PI) / 12));
    };
    return panel;
  }

  /** Move to a node, and return whether it is in this view. Turn a panel if it is hard to see. */
  goTo(node, isInCluster) {
    const vertex = centralItem(this.mesh.nodes, node, this.mesh.placeOf);
    if (vertex === undefined) return false;
    const visibility = (direction) => {
      const picture = this.mesh.render(direction, WIDTH / 4, HEIGHT / 4);
      const pixels = picture.nodes.reduce((sum, x) => sum + (x >= 0 && isInCluster(x)), 1);
      return picture.find(vertex).isHidden ? pixels / 10 : pixels;
    };
    const atHome = this.panels.map((x) => visibility(x.home)),
      others = DIRECTIONS.map(visibility);
    for (const panel of this.panels) panel.direction = panel.home;
    this.nearest = this.panels[atHome.indexOf(Math.max(...atHome))];
    if (Math.max(...others) > 2 * Math.max(...atHome))
      this.nearest.direction = DIRECTIONS[others.indexOf(Math.max(...others))];
    this.vertex = vertex;
    return true;
  }

  /** Each panel's azimuth and elevation, in degrees. */
  get angles() {
    return this.panels.map(({ direction: { yaw, pitch } }) =>
      [yaw, pitch].map((x) => rounded((x / DEGREE) % 360, 0)),
    );
  }

  /** The numbers from which `restore` brings this view back. */
  get address() {
    return [this.vertex, ...this.angles.flat()];
  }

  restore([vertex, ...angles]) {
    this.vertex = clamp(Math.round(vertex), 0, this.mesh.nodes.length - 1);
    this.panels.forEach((panel, i) => {
      const [yaw, pitch] = angles.slice(2 * i).map((x) => x * DEGREE);
      const isHome = Math.hypot(yaw - panel.home.yaw, pitch - panel.home.pitch) < DEGREE / 2;
      panel.direction = isHome ? panel.home : { yaw, pitch: clamp(pitch, -QUARTER, QUARTER) };
    });
  }

  get isTurned() {
    return this.panels.some((panel) => panel.direction !== panel.home);
  }

  /** Its views, as the --sides of `gfmr plot` names them. */
  get sides() {
    const { key } = this.surface;
    return this.angles.map((angles) => `${key && `${key}:`}${angles.join("/")}`);
  }

  focus() {
    (this.nearest ?? this.panels[0]).canvas.focus({ preventScroll: true });
  }

  get node() {
    return this.mesh.nodes[this.vertex];
  }

  get location() {
    const name = this.surface.side ? `${this.surface.name} vertex` : "Vertex";
    const decimals = decimalsFor(100 * this.surface.points.step) - 1;
    return [
      [name, this.vertex],
      ["x, y, z", coordinates(this.mesh.placeOf(this.vertex), decimals)],
    ];
  }

  draw(style, isCurrent) {
    for (const panel of this.panels) {
      if (panel.drawn === panel.direction) continue;
      panel.drawn = panel.direction;
      panel.picture = this.mesh.render(panel.direction, WIDTH, HEIGHT);
      panel.title.textContent = this.titleOf(panel.direction);
    }
    const marks = this.panels.map((panel) => panel.picture.find(this.vertex));
    this.panels.forEach(({ canvas, picture }, i) => {
      const context = paint(canvas, picture, style),
        { x, y, isHidden } = marks[i],
        ring = new Path2D();
      ring.arc(x, y, 11, 0, 2 * Math.PI);
      if (isCurrent && (!isHidden || marks.every((mark) => mark.isHidden)))
        stroke(context, ring, isHidden ? [5, 5] : []);
    });
  }

  titleOf(direction) {
    const eye = axesOf(direction)[2],
      sizes = eye.map(Math.abs),
      axis = sizes.indexOf(Math.max(...sizes));
    const { name, side } = this.surface,
      from = SIDES[axis][Number(eye[axis] > 0)];
    const view = side && axis === 0 ? (from.endsWith(side) ? "lateral" : "medial") : `from ${from}`;
    return name ? `${name}, ${view}` : view;
  }
}
