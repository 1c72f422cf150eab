export const $ = (selector, within = document) => within.querySelector(selector);

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
  return element;
}
