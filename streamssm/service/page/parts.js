// Small pieces that several views share.

import { html } from "./dom.js";
import { matcher } from "./format.js";
import { link } from "./route.js";

const TONES = {
  open: "bad",
  incident: "bad",
  failing: "bad",
  ok: "good",
  recovered: "good",
  silent: "warn",
  warning: "warn",
  paused: "info",
  active: "info",
  learning: "info",
  "catching up": "info",
};

export const tone = (status) => TONES[status] ?? "plain";
export const pill = (status) =>
  html("span", { class: `pill ${tone(status)}` }, status === "ok" ? "OK" : status[0].toUpperCase() + status.slice(1));

// A monitor closes an incident when the values come back, or when it accepts their new level.
export const outcome = (one) =>
  one.status === "open" ? "open" : one.recovered ? "recovered" : one.ended ? "closed" : "accepted";

export const labelText = (labels) =>
  Object.entries(labels)
    .map(([name, value]) => (name === "__name__" ? value : `${name}=${value}`))
    .join(", ");

export const chips = (item, view) =>
  html(
    "div",
    { class: "chips" },
    Object.entries({ ...item.labels, watch: item.watch }).map(([name, value]) =>
      html(
        "a",
        { class: "chip", href: link({ view, q: matcher({ name, value }) }), title: "Search for this label" },
        html("span", {}, name),
        html("bdi", {}, value),
      ),
    ),
  );

export const facts = (pairs) =>
  html(
    "dl",
    { class: "facts" },
    pairs
      .filter(Boolean)
      .map(([name, value, note]) =>
        html("div", {}, html("dt", {}, name), html("dd", {}, value, note && html("small", {}, note))),
      ),
  );

export const empty = (title, ...more) => html("div", { class: "empty" }, html("h2", {}, title), more);

export const button = (text, onclick, more = {}) => html("button", { type: "button", onclick, ...more }, text);

// What to do when there is nothing to show yet.
export function firstSteps({ watches, ready }) {
  const pushed = watches.find((watch) => !watch.query);
  if (!ready)
    return empty(
      "Starting",
      html("p", {}, "The service is loading its state. The very first start also compiles, which can take a minute."),
    );
  if (!watches.length) {
    return empty(
      "Nothing is watched yet",
      html("p", {}, "Add a watch to the configuration file, and start the service again."),
      html(
        "pre",
        {},
        '[prometheus]\nurl = "http://127.0.0.1:9090"\n\n[[watch]]\nname = "load"\nquery = "node_load1"\nhistory = "14d"',
      ),
    );
  }
  const address = pushed && new URL(`api/v1/watches/${pushed.name}/observations`, location.href);
  return empty(
    "No series yet",
    watches.some((watch) => watch.query) &&
      html(
        "p",
        {},
        "No query has returned a series so far. ",
        html("a", { href: "#/watches" }, "See how each watch is doing"),
        ".",
      ),
    pushed && html("p", {}, "Push a row to start one:"),
    pushed && html("pre", {}, `curl ${address} \\\n  -d '{"labels": {"shop": "7"}, "value": 3.5}'`),
  );
}
