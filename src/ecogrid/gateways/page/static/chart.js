// A step chart over time that can be read with a pointer or with the keyboard.

import { draw, svg } from "./drawing.js";

/**
 * Its data is `{ start, end, now, range, edges, lines, dot, stacked }`. A line's `values[n]` holds from
 * `edges[n]` to `edges[n + 1]`, and null is a gap. Its `colour` names a CSS variable, and its
 * `wash` is the opacity of the area below it. `dot` is a value to mark at `now`.
 */
export class StepChart {
  #container;
  #picture = svg("svg", { "aria-hidden": "true" });
  #data;
  #instant = null;
  #resizing = new ResizeObserver(() => this.#draw());

  /** `onInspect` gets the instant that the viewer points at, or null when they stop. */
  constructor(container, onInspect, { wholeNumbers = false } = {}) {
    this.#container = container;
    this.onInspect = onInspect;
    this.wholeNumbers = wholeNumbers;
    container.tabIndex = 0;
    container.role = "slider";
    container.addEventListener("keydown", (event) => this.#onKey(event));
    container.addEventListener("pointermove", (event) => this.#onPointer(event));
    container.addEventListener("pointerdown", (event) => this.#onPointer(event));
    container.addEventListener("blur", () => onInspect(null));
    container.addEventListener("pointerleave", (event) => {
      if (event.pointerType !== "touch") onInspect(null); // A finger leaves as soon as it lifts.
    });
    this.#resizing.observe(container);
  }

  destroy() {
    this.#resizing.disconnect();
  }

  show(data) {
    this.#data = data;
    if (!this.#picture.isConnected) this.#container.append(this.#picture);
    this.#draw();
  }

  /** Mark an instant, or none. `reading` says in words what the chart shows there, or now. */
  mark(instant, reading) {
    const { start, end, now } = this.#data;
    const percent = (100 * ((instant ?? now) - start)) / (end - start);
    this.#instant = instant;
    this.#placeMarker();
    this.#container.ariaValueNow = percent.toFixed(1);
    this.#container.ariaValueText = reading;
  }

  /** The number of the step that holds an instant. */
  stepAt(instant) {
    const { edges } = this.#data;
    return Math.min(Math.max(edges.findLastIndex((edge) => edge <= instant), 0), edges.length - 2);
  }

  #onPointer(event) {
    if (!this.#data) return;
    const { left, width } = this.#picture.querySelector(".area").getBoundingClientRect();
    const { start, end } = this.#data;
    const share = (event.clientX - left) / width;
    this.onInspect(share >= 0 && share < 1 ? start + share * (end - start) : null);
  }

  #onKey(event) {
    if (!this.#data || event.altKey || event.ctrlKey || event.metaKey) return;
    const { start, end, now, edges } = this.#data;
    const from = this.#instant ?? now;
    const step = this.stepAt(from);
    const target = {
      ArrowLeft: edges[Math.max(step - 1, 0)],
      ArrowRight: edges[Math.min(step + 1, edges.length - 2)],
      PageDown: Math.max(from - (end - start) / 12, start),
      PageUp: Math.min(from + (end - start) / 12, end - 1),
      Home: start,
      End: end - 1,
      Escape: null,
    }[event.key];
    if (target === undefined) return;
    event.preventDefault();
    this.onInspect(target);
  }

  #draw() {
    if (!this.#data) return;
    const { clientWidth, clientHeight } = this.#container;
    const size = [Math.max(clientWidth, 100), Math.max(clientHeight, 100)];
    this.#picture.replaceChildren(...draw(this.#data, ...size, this.wholeNumbers));
    this.#placeMarker();
  }

  #placeMarker() {
    const { start, end } = this.#data;
    const [area, marker] = this.#picture.querySelectorAll(".area, .marker");
    const share = ((this.#instant ?? start) - start) / (end - start);
    const x = Math.round(area.x.baseVal.value + share * area.width.baseVal.value) + 0.5;
    marker.x1.baseVal.value = marker.x2.baseVal.value = x;
    marker.style.display = this.#instant === null ? "none" : "";
  }
}
