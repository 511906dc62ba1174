// The lists of incidents and of series, beside the one that is chosen.

import { html } from "./dom.js";
import { counted, duration, number, seconds } from "./format.js";
import { empty, firstSteps, labelText, outcome, tone } from "./parts.js";
import { link, route } from "./route.js";

function row(id, chosen, status, title, aside, ...lines) {
  const { view, q } = route();
  return html(
    "a",
    {
      class: `row ${tone(status)}`,
      href: link({ view, id, q }),
      "data-key": id,
      "aria-current": id === chosen && "true",
    },
    html("span", { class: "mark", role: "img", "aria-label": status, title: status }),
    html("b", {}, title),
    html("span", { class: "aside" }, aside),
    lines,
  );
}

const labelLine = (labels) => labelText(labels) && html("bdi", { class: "labels" }, labelText(labels));
const heading = (text, count) => html("h2", { "data-key": text }, text, html("span", {}, count));

export function incidentList({ open, closed }, chosen, status) {
  const item = (one) => {
    const age = duration(seconds(status.time) - seconds(one.opened_at));
    return row(
      one.id,
      chosen,
      outcome(one),
      one.watch,
      one.closed_at ? `${age} ago` : `for ${age}`,
      html("span", {}, one.summary),
      labelLine(one.labels),
    );
  };
  const count = ({ incidents, next }) => `${incidents.length}${next ? "+" : ""}`;
  return [
    heading("Open", count(open)),
    open.incidents.map(item),
    !open.incidents.length &&
      html(
        "p",
        { class: "hint", "data-key": "none" },
        route().q ? "No open incident matches." : "No incident is open.",
      ),
    closed.incidents.length > 0 && heading("Recent", count(closed)),
    closed.incidents.map(item),
  ];
}

export function seriesList({ series, total }, chosen) {
  const aside = ({ status, joined, last }) =>
    status !== "ok" ? status : joined.length ? counted(joined.length, "metric") : number(last.value);
  return [
    heading("Series", series.length < total ? `${series.length} of ${total.toLocaleString("en")}` : total),
    series.map((one) => row(one.id, chosen, one.status, one.watch, aside(one), labelLine(one.labels))),
  ];
}

// What stands in place of the detail when the list is empty.
export function nothingToShow(status) {
  const { view, q } = route();
  const series = status.watches.reduce((sum, watch) => sum + watch.series, 0);
  if (!series || !status.ready) return firstSteps(status);
  if (q) {
    return empty(
      "Nothing matches",
      html(
        "p",
        {},
        "Search for any part of a label, or with matchers such as ",
        html("code", {}, 'service="api"'),
        " and ",
        html("code", {}, 'zone=~"eu-.*"'),
        ".",
      ),
      html(
        "p",
        {},
        html("a", { href: link({ view }) }, "Clear the search"),
        view === "incidents" && [" or ", html("a", { href: link({ view: "series", q }) }, "look among the series")],
      ),
    );
  }
  const troubled = status.watches.some((watch) => watch.error);
  return empty(
    troubled ? "No incidents, but a watch is failing" : "All quiet",
    html(
      "p",
      {},
      `There has been no incident in the ${counted(series, "series", "series")} being watched. New ones appear here by themselves.`,
    ),
    html("p", {}, html("a", { href: "#/series" }, "Look at the series and their bands")),
  );
}
