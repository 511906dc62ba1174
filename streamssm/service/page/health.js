// How each watch and each receiver is doing.

import { html } from "./dom.js";
import { duration, matcher, seconds } from "./format.js";
import { facts, firstSteps, pill } from "./parts.js";
import { link } from "./route.js";

const ago = (text, now) => (text ? `${duration(seconds(now) - seconds(text))} ago` : "not yet");

function card(one, subtitle, ...content) {
  return html(
    "section",
    { class: "card", "data-key": one.name },
    html(
      "div",
      { class: "title" },
      html("h2", {}, one.name),
      html("span", { class: "hint" }, subtitle),
      pill(one.status === "ok" && one.warnings.length ? "warning" : one.status),
    ),
    one.error && html("p", { class: "note bad" }, one.error),
    one.warnings.map((warning) => html("p", { class: "note warn" }, warning)),
    one.progress != null && html("progress", { value: one.progress, "aria-label": "History learnt" }),
    content,
  );
}

function watchCard(watch, now) {
  const listed = (view, count) =>
    html("a", { href: link({ view, q: matcher({ name: "watch", value: watch.name }) }) }, count.toLocaleString("en"));
  const options = { model: watch.model, join: watch.join, ...watch.options };
  const settings = Object.entries(options)
    .filter(([, value]) => value != null)
    .map(([name, value]) => `${name} = ${JSON.stringify(value)}`);
  return card(
    watch,
    watch.query ? `polled every ${watch.step}` : "pushed",
    watch.description && html("p", {}, watch.description),
    html("pre", {}, [watch.query ?? `POST /api/v1/watches/${watch.name}/observations`, ...settings].join("\n")),
    facts([
      ["Series", listed("series", watch.series)],
      ["Open", listed("incidents", watch.open)],
      ["Rows taken", watch.rows.toLocaleString("en")],
      [watch.query ? "Last poll" : "Last push", ago(watch.last_success, now)],
    ]),
  );
}

export function healthView(status) {
  const { watches, receivers, time, version } = status;
  const failingFirst = watches.toSorted((a, b) => Boolean(b.error) - Boolean(a.error));
  return [
    html("h1", { tabindex: -1 }, "Watches"),
    watches.length
      ? html(
          "div",
          { class: "cards" },
          failingFirst.map((watch) => watchCard(watch, time)),
        )
      : firstSteps(status),
    html("h1", {}, "Receivers"),
    !receivers.length &&
      html(
        "p",
        { class: "reason" },
        "Incidents are shown only here. To be alerted, add ",
        html("code", {}, "[alertmanager]"),
        " or ",
        html("code", {}, "[[webhook]]"),
        " to the configuration.",
      ),
    html(
      "div",
      { class: "cards" },
      receivers.map((one) =>
        card(
          { ...one, status: one.status === "waiting" ? "idle" : one.status },
          one.origin,
          facts([
            ["Events waiting", one.waiting.toLocaleString("en")],
            ["Last delivery", ago(one.last_success, time)],
          ]),
        ),
      ),
    ),
    html(
      "p",
      { class: "hint about" },
      `streamssm ${version}. Keys: / searches, j and k move through a list. In a chart, the arrows read values, + and − zoom, Shift with an arrow pans, and 0 goes back.`,
    ),
  ];
}
