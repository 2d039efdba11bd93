// The threshold's slider and box. A threshold is a magnitude, or on a p map a p.

import { pValue, takeNumbers } from "./numbers.js";
import { part } from "./painting.js";

/** The least magnitude that is drawn, in a map's own steps. A p map holds ±log₁₀ p. */
export function leastShown(map, threshold) {
  const steps = (map.kind === "p" ? -Math.log10(threshold) : threshold) / map.values.step;
  return map.kind === "p" ? Math.floor(steps + 0.005) : steps - 1e-6;
}

export class Thresholds {
  /** Each kind of map keeps its own threshold, whatever the term. */
  constructor(alpha, onChange) {
    Object.assign(this, { alpha, byKey: new Map(), map: null });
    const set = (value) => this.set(value) && (onChange(), true);
    this.showInBox = takeNumbers(part("threshold-value"), (numbers) =>
      numbers.length === 1 ? set(Math.abs(numbers[0])) : false,
    );
    part("threshold").oninput = ({ target }) => {
      const size = (target.value / 100) * this.map.range[1];
      set(this.map.kind === "p" ? Number(pValue(size)) : Number(size.toPrecision(2)));
    };
  }

  get standard() {
    return this.map.kind === "p" ? this.alpha : 0;
  }

  get value() {
    return this.byKey.get(this.map.key) ?? this.standard;
  }

  /** Return whether the value suits the map. */
  set(value) {
    const { kind, key } = this.map;
    const suits = kind === "p" ? value > 0 && value <= 1 : kind === "numbers" && value >= 0;
    if (suits && Number.isFinite(value)) this.byKey.set(key, value);
    return suits;
  }

  show() {
    const { kind, range } = this.map,
      slider = part("threshold");
    part("threshold-name").textContent = kind === "p" ? "Show p ≤" : "Hide values within ±";
    slider.disabled = part("threshold-value").disabled = kind === "codes";
    this.showInBox(this.value);
    // Rounding must not pull the slider back from where the user has just put it.
    const position = (100 * (kind === "p" ? -Math.log10(this.value) : this.value)) / range[1];
    if (document.activeElement !== slider || this.shownMap !== this.map) slider.value = position;
    this.shownMap = this.map;
  }
}
