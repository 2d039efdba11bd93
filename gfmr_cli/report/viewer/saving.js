// Saving the current view as a PNG file, with its title, labels and key.

import { element, part } from "./painting.js";

const SAVED_WIDTH = 2160, // 183 mm at 300 dpi
  HEADING = 30,
  MARGIN = 10;

/** Copy the stage as it is laid out on the page. A slider becomes the label of its slice. */
function pictureOfStage(title) {
  const stage = part("stage").getBoundingClientRect();
  const scale = SAVED_WIDTH / (stage.width + 2 * MARGIN),
    height = Math.round(scale * (stage.height + HEADING + MARGIN));
  const canvas = element("canvas", { width: SAVED_WIDTH, height }),
    context = canvas.getContext("2d");
  Object.assign(context, { fillStyle: "white" }).fillRect(0, 0, SAVED_WIDTH, height);
  context.setTransform(scale, 0, 0, scale, scale * MARGIN, scale * HEADING);
  const boxOf = (one) => {
    const { x, y, width, height } = one.getBoundingClientRect();
    return [x - stage.x, y - stage.y, width, height];
  };
  for (const one of part("stage").querySelectorAll("canvas")) context.drawImage(one, ...boxOf(one));
  Object.assign(context, { textAlign: "center", textBaseline: "middle", strokeStyle: "#7b8794" });
  context.strokeRect(...boxOf(part("key")));
  const write = (text, [x, y, width, height], isVertical = false) => {
    context.save();
    context.translate(x + width / 2, y + height / 2);
    context.rotate(isVertical ? -Math.PI / 2 : 0);
    Object.assign(context, { fillStyle: "#1d2733", font: "13px Arial, Helvetica, sans-serif" });
    context.fillText(text, 0, 0, isVertical ? stage.height : stage.width);
    context.restore();
  };
  const labels = part("stage").querySelectorAll(".ends span, #viewer-ticks span, .slider");
  for (const one of labels) write(one.dataset.label ?? one.textContent, boxOf(one));
  write(part("title").textContent, boxOf(part("title")), true);
  if (part("empty").textContent) {
    context.fillRect(...boxOf(part("empty")));
    write(part("empty").textContent, boxOf(part("empty")));
  }
  write(title, [0, -HEADING, stage.width, HEADING]);
  return canvas;
}

export function saveView(title, name) {
  pictureOfStage(title).toBlob((blob) => {
    const href = URL.createObjectURL(blob);
    element("a", { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  });
}
