// A series' values in their bands, with its incidents and pauses. A joint series has a panel for each metric.

import { html, svg, update } from "./dom.js";
import { clock, day, moment, number, seconds } from "./format.js";

const [RIGHT, AXIS, SCORE, TITLE, GAP] = [14, 26, 30, 22, 12];
const DAY = 86400;
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200].concat(
  [1, 2, 7, 14, 28, 91, 182, 364, 1820, 3640].map((days) => days * DAY),
);

const sorted = (values) => values.filter((value) => value != null).sort((a, b) => a - b);
const quantile = (values, p) => sorted(values).at(Math.floor(p * (sorted(values).length - 1)));
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

export const usualStep = (time) =>
  quantile(
    time.slice(1).map((t, i) => t - time[i] || null),
    0.5,
  ) ?? 60;

function valueTicks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.8);
  const first = Math.ceil(low / step);
  const length = clamp(Math.floor(high / step) - first + 1, 0, 20);
  if (length < 2 && count < 8) return valueTicks(low, high, count + 1);
  return Array.from({ length }, (_, i) => (first + i) * step).map((value) => [value, number(value, step)]);
}

function timeTicks(from, to, count) {
  const step = TIME_STEPS.find((size) => (to - from) / size <= count) ?? (to - from) / count;
  const offset = (time) => new Date(time * 1000).getTimezoneOffset() * 60;
  const ticks = [];
  for (let local = Math.ceil((from - offset(from)) / step) * step; local + offset(local) <= to; local += step) {
    const time = local + offset(local);
    ticks.push([time, local % DAY ? clock(time, step < 60) : day(time, step > 28 * DAY)]);
  }
  return ticks;
}

// The scale holds every value and the band's usual width. A band can be far wider at times, as while a monitor learns.
function valueRange(metric, rows) {
  const of = (name) => rows.map((i) => metric[name][i]);
  const [least, most] = [0, 1].map((p) => quantile([...of("value"), quantile(of("expected"), p ? 0.95 : 0.05)], p));
  const reach = (most - least) * 0.35;
  const lower = Math.max(
    quantile(of("lower"), 0) ?? least,
    Math.min(quantile(of("lower"), 0.5) ?? least, least - reach),
  );
  const upper = Math.min(quantile(of("upper"), 1) ?? most, Math.max(quantile(of("upper"), 0.5) ?? most, most + reach));
  const known = sorted([least, most, lower, upper].filter(Number.isFinite));
  const [low, high] = known.length ? [known[0], known.at(-1)] : [0, 1];
  const margin = Math.max((high - low) * 0.05, Math.abs(high) * 1e-12) * (high > low) || Math.abs(high) * 0.05 || 1;
  return [low - margin, high + margin];
}

export class Chart {
  // `zoom` is told of each new range, or of null to go back to the first.
  constructor(zoom) {
    this.zoom = zoom;
    this.cursor = this.drag = null;
  }

  show(host, { series, metrics, incidents, chosen, range }) {
    if (series.id !== this.series?.id) this.cursor = null;
    Object.assign(this, { host, series, metrics, range, step: usualStep(series.time) });
    const { time } = series;
    const [from, to] = range;
    const first = Math.max(
      time.findLastIndex((t) => t < from),
      0,
    );
    const after = time.findIndex((t) => t > to);
    const rows = Array.from({ length: (after < 0 ? time.length : after + 1) - first }, (_, i) => first + i);
    this.rows = rows.filter((i) => time[i] >= from && time[i] <= to);

    const width = host.clientWidth;
    const joint = Boolean(series.metrics);
    const height = joint ? (metrics.length > 2 ? 90 : 140) : width < 520 ? 220 : 300;
    this.panels = metrics.map((metric, k) => {
      const top = 8 + k * (height + GAP) + (joint ? (k + 1) * TITLE : 0);
      const [low, high] = valueRange(metric, this.rows);
      const y = (value) => clamp(top + (height * (high - value)) / (high - low), top - 2000, top + 2000);
      return { metric, top, y, ticks: valueTicks(low, high, joint ? 2.5 : 6) };
    });
    const left = (this.left =
      14 + 7 * Math.max(5, ...this.panels.flatMap(({ ticks }) => ticks.map(([, text]) => text.length))));
    const plot = (this.plot = Math.max(width - left - RIGHT, 10));
    const x = (this.x = (t) => left + (plot * (t - from)) / (to - from));
    const bottom = (this.bottom = this.panels.at(-1).top + height + GAP + SCORE);

    // A path breaks where a value is missing or rows are far apart.
    const runs = (has) => {
      const found = [];
      for (const i of rows.filter(has)) {
        if (found.at(-1)?.at(-1) === i - 1 && time[i] - time[i - 1] < 5 * this.step) found.at(-1).push(i);
        else found.push([i]);
      }
      return found;
    };
    const trace = (run, values, y) => run.map((i) => `${x(time[i]).toFixed(1)} ${y(values[i]).toFixed(1)}`).join("L");
    const line = (values, y) =>
      runs((i) => values[i] != null)
        .map((run) => `M${trace(run, values, y)}h0`)
        .join("");
    const span = (start, end, kind, top) => {
      const [a, b] = [x(Math.max(start, from)), x(Math.min(end, to))];
      return (
        end >= from && start <= to && svg("rect", { class: kind, x: a, y: top, width: Math.max(b - a, 3), height })
      );
    };
    const spans = incidents.map((one) => [
      seconds(one.onset_time) - this.step / 2,
      one.closed_at ? seconds(one.closed_at) : Math.max(time.at(-1), seconds(one.time)) + this.step / 2,
      one.id === chosen?.id ? "span chosen" : "span",
    ]);

    const panel = ({ metric, top, y, ticks }, k) => {
      const { value, expected, lower, upper } = metric;
      const bands = runs((i) => lower[i] != null && upper[i] != null);
      const outside = this.rows.filter(
        (i) => value[i] != null && lower[i] != null && (value[i] < lower[i] || value[i] > upper[i]),
      );
      return svg(
        "g",
        {},
        joint && svg("text", { class: "name", x: left, y: top - 8 }, metric.name),
        svg("clipPath", { id: `panel-${k}` }, svg("rect", { x: left, y: top, width: plot + 5, height })),
        ticks.map(([at, text]) => [
          svg("line", { class: "grid", x1: left, x2: left + plot, y1: y(at), y2: y(at) }),
          svg("text", { x: left - 8, y: y(at) + 4, "text-anchor": "end" }, text),
        ]),
        series.pauses.map(
          (pause) => pause.start < pause.end && span(seconds(pause.start), seconds(pause.end), "paused", top),
        ),
        spans.map((one) => span(...one, top)),
        svg(
          "g",
          { "clip-path": `url(#panel-${k})` },
          svg("path", {
            class: "band",
            d: bands.map((run) => `M${trace(run, upper, y)}L${trace(run.toReversed(), lower, y)}Z`).join(""),
          }),
          svg("path", { class: "expected", d: line(expected, y) }),
          svg("path", { class: this.rows.length > plot ? "value dense" : "value", d: line(value, y) }),
          svg("path", {
            class: "outside",
            "stroke-width": outside.length > plot / 25 ? 3.5 : 7,
            d: outside.map((i) => `M${trace([i], value, y)}h0`).join(""),
          }),
        ),
      );
    };

    const highest = Math.max(6, sorted(this.rows.map((i) => series.score[i])).at(-1) ?? 0);
    const bars = this.rows.map(
      (i) => `M${x(time[i]).toFixed(1)} ${bottom}v${((-SCORE * series.score[i]) / highest).toFixed(1)}`,
    );
    const picture = svg(
      "svg",
      {
        width,
        height: bottom + AXIS,
        tabindex: 0,
        role: "img",
        "aria-label": `Values and their usual range, from ${moment(from)} to ${moment(to)}. Arrow keys read them, plus and minus zoom.`,
        onpointerdown: (event) => this.press(event),
        onpointermove: (event) => this.move(event),
        onpointerup: (event) => this.release(event),
        onpointercancel: () => this.point(null),
        onpointerleave: (event) => event.pointerType === "mouse" && !this.drag && this.point(null),
        onblur: () => this.point(null),
        ondblclick: () => this.zoom(null),
        onkeydown: (event) => this.key(event),
      },
      this.panels.map(panel),
      svg("text", { x: left - 8, y: bottom - 4, "text-anchor": "end" }, "score"),
      svg("path", {
        class: "score",
        d: bars.join(""),
        "stroke-width": clamp((0.6 * plot * this.step) / (to - from), 1, 6),
      }),
      svg("line", { class: "axis", x1: left, x2: left + plot, y1: bottom, y2: bottom }),
      timeTicks(from, to, plot / 90).map(([at, text]) => [
        svg("line", { class: "axis", x1: x(at), x2: x(at), y1: bottom, y2: bottom + 4 }),
        x(at) < width - 24 && svg("text", { x: x(at), y: bottom + 19, "text-anchor": "middle" }, text),
      ]),
      !this.rows.length &&
        svg(
          "text",
          { class: "name", x: left + plot / 2, y: 80, "text-anchor": "middle" },
          "No values are held for this time",
        ),
      svg("g", { "data-own": true, "data-key": "overlay" }),
    );
    update(host, picture, html("div", { class: "tip", "data-own": true, "aria-live": "polite" }));
    this.overlay();
  }

  // The cursor with its read-out, and the stretch that is being dragged over.
  overlay() {
    const { series, panels, x, drag, bottom } = this;
    const i = this.rows.find((row) => series.time[row] === this.cursor);
    const [layer, tip] = ["[data-key=overlay]", ".tip"].map((part) => this.host.querySelector(part));
    const at = i === undefined ? null : x(this.cursor);
    update(
      layer,
      drag &&
        svg("rect", {
          class: "drag",
          x: x(Math.min(...drag)),
          width: Math.abs(x(drag[1]) - x(drag[0])),
          height: bottom,
        }),
      at && svg("line", { class: "cursor", x1: at, x2: at, y1: 4, y2: bottom }),
      at &&
        panels.map(
          ({ metric, y }) =>
            metric.value[i] != null && svg("circle", { class: "dot", cx: at, cy: y(metric.value[i]), r: 4 }),
        ),
    );
    update(
      tip,
      at && [
        html(
          "div",
          {},
          html("b", {}, moment(this.cursor)),
          html("span", {}, `score ${series.score[i]?.toFixed(1) ?? "–"}`),
        ),
        panels.slice(0, 6).map(({ metric }) => {
          const shown = (name) => number(metric[name][i], (metric.upper[i] - metric.lower[i]) / 4);
          return [
            html("div", {}, html("span", {}, metric.name ?? "Value"), html("b", {}, shown("value"))),
            !metric.name && html("div", {}, html("span", {}, "Forecast"), shown("expected")),
            metric.lower[i] != null &&
              html(
                "div",
                {},
                html("span", {}, metric.name ? "" : "Usual"),
                html("span", {}, `${shown("lower")} to ${shown("upper")}`),
              ),
          ];
        }),
      ],
    );
    if (at) tip.style.left = `${Math.max(at > this.left + this.plot / 2 ? at - tip.offsetWidth - 14 : at + 14, 0)}px`;
  }

  timeAt(event) {
    const [from, to] = this.range;
    return (
      from + (to - from) * clamp((event.clientX - this.host.getBoundingClientRect().left - this.left) / this.plot, 0, 1)
    );
  }

  point(near) {
    const times = near === null ? [] : this.rows.map((i) => this.series.time[i]);
    this.cursor = times.reduce(
      (best, t) => (best === null || Math.abs(t - near) < Math.abs(best - near) ? t : best),
      null,
    );
    if (near === null) this.drag = null;
    this.overlay();
  }

  press(event) {
    if (event.button) return;
    event.currentTarget.setPointerCapture(event.pointerId);
    this.drag = [this.timeAt(event), this.timeAt(event)];
    this.point(this.drag[0]);
  }

  move(event) {
    if (this.drag) this.drag[1] = this.timeAt(event);
    this.point(this.timeAt(event));
  }

  release() {
    const [from, to] = sorted(this.drag ?? [0, 0]);
    this.drag = null;
    if (this.x(to) - this.x(from) > 8) this.scale(1, [from, to]);
    this.overlay();
  }

  // Stretches a range about the cursor or its middle, then shifts it by a share of its length, within the data.
  scale(factor, [from, to] = this.range, shift = 0, about = (from + to) / 2) {
    const [first, last] = [this.series.time[0], this.series.time.at(-1) + this.step];
    const length = Math.max((to - from) * factor, 4 * this.step);
    const start = clamp(about - ((about - from) * length) / (to - from) + shift * length, first, last - length);
    this.zoom(length >= last - first ? "all" : [start, start + length]);
  }

  key(event) {
    const side = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    const factor = { "+": 0.5, "=": 0.5, "-": 2 }[event.key];
    const times = this.rows.map((i) => this.series.time[i]);
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (factor) this.scale(factor, this.range, 0, this.cursor ?? undefined);
    else if (side && event.shiftKey) this.scale(1, this.range, side / 4);
    else if (side)
      this.point(
        (side < 0 ? times.findLast((t) => t < (this.cursor ?? Infinity)) : times.find((t) => t > this.cursor)) ??
          this.cursor,
      );
    else if (event.key === "0") this.zoom(null);
    else return;
    event.preventDefault();
  }
}
