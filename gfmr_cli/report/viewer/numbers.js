// Writing numbers as the page does, and reading them back from what was typed or pasted.

export const decimalsFor = (unit) => Math.max(2, 1 - Math.floor(Math.log10(unit)));
export const rounded = (value, decimals) => Number(value.toFixed(decimals)) + 0;
export const formatted = (number) => String(number).replaceAll("-", "−");
export const coordinates = (place, decimals) =>
  place.map((x) => formatted(rounded(x, decimals))).join(", ");

/** A p from ±log₁₀ p: to two digits, or to as many as show that it is above `threshold`. */
export function pValue(logp, threshold = 1) {
  const exponent = Math.floor(-Math.abs(logp)),
    p = 10 ** -Math.abs(logp);
  if (exponent < -4) return `${rounded(10 ** (-Math.abs(logp) - exponent), 1)}e${exponent}`;
  const short = Number(p.toPrecision(2));
  return short <= threshold && p > 1.001 * threshold ? Number(p.toPrecision(3)) : short;
}

/**
 * The numbers in a text such as "−37", "−37, 2, 6" or "(x = −37, y = 2, z = 6)", with any kind of
 * dash for a minus sign. There are none if it holds anything else. Named axes may be in any order.
 */
export function numbersIn(text) {
  const words = text
    .toLowerCase()
    .split(/(?=[xyz]\s*[=:])/)
    .sort()
    .join(" ")
    .replace(/[\u2010-\u2015\u2212\ufe63\uff0d-]\s*/g, "-")
    .replace(/time\s*=?|[xyztp]\s*[=:≤<]|[()[\]]|mm\b/g, " ")
    .split(/[\s,;]+/)
    .filter(Boolean);
  return words.every((x) => /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(x)) ? words.map(Number) : [];
}

/**
 * Let a text box take numbers, on Enter, on leaving it, or on a paste. `take` gets them, and returns
 * whether they made sense. Returns a function that shows a value in the box.
 */
export function takeNumbers(box, take) {
  let shown = null;
  const read = () => {
    shown = null;
    box.ariaInvalid = String(!take(numbersIn(box.value)));
    if (box.ariaInvalid === "true") shown = box.dataset.value;
  };
  box.onchange = read;
  box.onfocus = () => box.select();
  box.onpaste = (event) => {
    event.preventDefault();
    box.value = event.clipboardData.getData("text").replace(/\s+/g, " ").trim();
    read();
  };
  // What is being typed, or was not understood, stays until the value changes or the box is left.
  return (value) => {
    if (shown === formatted(value) && document.activeElement === box) return;
    box.value = box.dataset.value = shown = formatted(value);
    box.ariaInvalid = "false";
  };
}
