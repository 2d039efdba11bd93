// The values at the cross, and what an empty map says.

import { formatted, pValue } from "./numbers.js";

const CLUSTER_LABELS = { test: "Significant cluster", tail: "Tail cluster" };

function describeValue({ values: { data, step }, kind, ticks, zero }, node, alpha) {
  const value = data[node] * step;
  if (value === 0 && zero) return zero;
  if (kind === "codes") return ticks.find(([code]) => code === value)?.[1] ?? formatted(value);
  return formatted(kind === "p" ? pValue(value, alpha) : Number(value.toPrecision(6)));
}

/** Pairs of a name and a value. Two maps with one name are the ends of an interval. */
export function factsAt(node, { scene, alpha }, { term, map, table }) {
  if (node < 0) return [["Value", "outside the mask"]];
  const facts = [],
    byName = new Map();
  if (scene.names) facts.push(["Parcel", scene.names[node]]);
  if (scene.atlas) facts.push(["Region", scene.atlas.names[scene.atlas.numbers.data[node]]]);
  for (const one of term.maps.filter((x) => x.readout || x === map)) {
    const name = one.readout || one.title;
    byName.set(name, [...(byName.get(name) ?? []), describeValue(one, node, alpha)]);
  }
  for (const [name, values] of byName) {
    const isMissing = values.length > 1 && values.every((x) => x === "0");
    facts.push([name, isMissing ? "none" : values.join(" to ")]);
  }
  if (table) facts.push([CLUSTER_LABELS[table], term.tables[table].numbers.data[node] || "none"]);
  return facts;
}

/** Say why a map shows nothing at this threshold. */
export function whyEmpty({ values: { data, step }, kind, name, zero }, threshold, noun) {
  const largest = step * data.reduce((most, x) => Math.max(most, Math.abs(x)), 0);
  if (kind === "p") {
    const smallest = formatted(pValue(largest, threshold));
    return `${name}: no ${noun} has p ≤ ${formatted(threshold)}. The smallest p is ${smallest}.`;
  }
  if (!largest) return `${name}: every ${noun} reads “${zero || 0}”, so this map is empty.`;
  const size = formatted(Number(largest.toPrecision(3)));
  return `No ${noun} reaches the threshold of ${formatted(threshold)}. The largest magnitude is ${size}.`;
}
