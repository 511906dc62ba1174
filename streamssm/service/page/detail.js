// One incident, or one series.

import { Chart, usualStep } from "./chart.js";
import { html } from "./dom.js";
import { counted, duration, moment, number, seconds, selector, zone } from "./format.js";
import { button, chips, empty, facts, outcome, pill } from "./parts.js";
import { askForPause } from "./pauses.js";
import { amend, link, route } from "./route.js";

const FIRST_PANELS = 4;
const RANGES = { "1 h": 3600, "6 h": 21600, "1 d": 86400, "7 d": 604800 };

let shown = {};
let unfolded = null; // the joint series of which every metric is drawn
const zoom = (range) => amend({ id: shown.incident?.id ?? shown.series.id, range });
const chart = new Chart(zoom);

// An incident is shown with a good stretch of what came before it.
function rangeOf({ series: { time }, incident }) {
  const [asked, step] = [route().range, usualStep(time)];
  const whole = [time[0] - step / 2, time.at(-1) + step];
  if (asked) return asked === "all" ? whole : asked;
  if (!incident) return [Math.max(whole[0], whole[1] - 360 * step), whole[1]];
  const onset = seconds(incident.onset_time);
  const end = incident.closed_at ? seconds(incident.closed_at) : Math.max(time.at(-1), seconds(incident.time));
  const before = Math.max(120 * step, 2 * (end - onset));
  const from = onset > whole[0] ? Math.max(onset - before, whole[0]) : onset - step;
  return [from, Math.max(Math.min(end + before / 3, whole[1]), end + step)];
}

function metricsOf({ series, incident }) {
  const share = (metric) => incident?.contributions?.[metric.name] ?? 0;
  const ranked = series.metrics?.toSorted((a, b) => share(b) - share(a)) ?? [series];
  return unfolded === series.id ? ranked : ranked.slice(0, FIRST_PANELS);
}

export function drawChart() {
  const host = document.querySelector(".chart");
  const { series, incidents, incident } = shown;
  if (host?.clientWidth)
    chart.show(host, { series, incidents, chosen: incident, metrics: metricsOf(shown), range: rangeOf(shown) });
}

function chartCard({ series, incident }) {
  if (!series)
    return html(
      "section",
      { class: "card" },
      empty("No chart", html("p", {}, "This series has expired, or its watch has changed.")),
    );
  if (!series.time.length)
    return html(
      "section",
      { class: "card" },
      empty("No values yet", html("p", {}, "They appear here as soon as the series has learnt its history.")),
    );
  const [asked, last] = [route().range, series.time.at(-1)];
  const choice = (text, range, pressed) => button(text, () => zoom(range), { "aria-pressed": String(pressed) });
  const key = (kind, text) => html("span", { class: `key ${kind}` }, text);
  const more = (series.metrics?.length ?? 0) - metricsOf(shown).length;
  return html(
    "section",
    { class: "card", "data-key": "chart", "aria-label": "Chart" },
    html(
      "div",
      { class: "toolbar" },
      html(
        "div",
        { class: "legend" },
        key("value", "Value"),
        key("expected", "Forecast"),
        key("band", "Usual range"),
        key("span", "Incident"),
        series.pauses.length > 0 && key("paused", "Pause"),
      ),
      html(
        "div",
        { class: "ranges", role: "group", "aria-label": "Time range" },
        choice(incident ? "Incident" : "Latest", null, !asked),
        Object.entries(RANGES)
          .filter(([, length]) => length < last - series.time[0] && length > 10 * usualStep(series.time))
          .map(([text, length]) =>
            choice(text, [last - length, last], Math.abs(asked?.[1] - asked?.[0] - length) < 0.1),
          ),
        choice("All", "all", asked === "all"),
        button("−", () => chart.scale(2), { "aria-label": "Zoom out" }),
        button("+", () => chart.scale(0.5), { "aria-label": "Zoom in" }),
      ),
    ),
    html("div", { class: "chart", "data-own": true }),
    more > 0 &&
      button(`Show ${counted(more, "more metric")}`, (event) => {
        unfolded = series.id;
        event.target.remove();
        drawChart();
      }),
    html("p", { class: "hint" }, `Drag to zoom, and double-click to go back. Times are in ${zone()}.`),
  );
}

function sharesCard({ contributions }) {
  return html(
    "section",
    { class: "card narrow" },
    html("h2", {}, "Each metric's share"),
    html(
      "div",
      { class: "shares" },
      Object.entries(contributions)
        .sort((a, b) => b[1] - a[1])
        .map(([name, share]) => [
          html("bdi", {}, name),
          html("b", {}, `${Math.round(100 * share)}%`),
          html("progress", { value: share, "aria-label": name }),
        ]),
    ),
  );
}

function othersCard(others, title) {
  return html(
    "section",
    { class: "card" },
    html("h2", {}, title),
    others
      .slice(0, 12)
      .map((one) =>
        html(
          "a",
          { class: "other", href: link({ view: "incidents", id: one.id }) },
          pill(outcome(one)),
          html("span", {}, one.summary),
          html("time", {}, moment(seconds(one.onset_time))),
        ),
      ),
  );
}

function incidentFacts(one, now) {
  const [onset, gap] = [seconds(one.onset_time), (one.upper - one.lower) / 4];
  const hasValues = one.kind !== "absent";
  return facts([
    hasValues && ["Value", number(one.value, gap), "at its strangest"],
    hasValues && [
      "Forecast",
      number(one.expected, gap),
      one.lower != null && `usual ${number(one.lower, gap)} to ${number(one.upper, gap)}`,
    ],
    hasValues && [
      "Score",
      one.score?.toFixed(1) ?? "–",
      one.score < 9 ? `1 in ${number(Number((10 ** one.score).toPrecision(1)))} steps` : "under 1 in a billion",
    ],
    ["Began", moment(onset), `${duration(now - onset)} ago`],
    one.closed_at
      ? ["Lasted", duration(seconds(one.closed_at) - onset), `until ${moment(seconds(one.closed_at))}`]
      : ["Open for", duration(now - seconds(one.opened_at))],
  ]);
}

function seriesFacts({ last, joined, rows }, now) {
  const gap = (last.upper - last.lower) / 4;
  return facts([
    joined.length ? ["Metrics", joined.length, "watched as one"] : ["Value", number(last.value, gap)],
    !joined.length && [
      "Forecast",
      number(last.expected, gap),
      last.lower != null && `usual ${number(last.lower, gap)} to ${number(last.upper, gap)}`,
    ],
    ["Score", last.score?.toFixed(1) ?? "–"],
    ["Last row", moment(seconds(last.time)), `${duration(now - seconds(last.time))} ago`],
    ["Rows", rows.toLocaleString("en")],
  ]);
}

async function copyLink({ target }) {
  const address = new URL(link({ ...route(), id: shown.incident?.id ?? shown.series.id }), location.href).href;
  try {
    await navigator.clipboard.writeText(address);
    target.textContent = "Copied";
  } catch {
    prompt("Copy this link:", address); // the clipboard is closed to pages without TLS
  }
}

export function detail(found, { watches, time }) {
  const { incident, series, incidents } = (shown = found);
  const [item, now, { view, q }] = [incident ?? series, seconds(time), route()];
  const back = html("a", { class: "back", href: link({ view, q }) }, `← All ${view}`);
  if (!item)
    return [
      back,
      empty(
        `This ${view === "series" ? "series" : "incident"} is not here`,
        html("p", {}, "It may have expired, or the link may be for another machine."),
      ),
    ];
  const description = watches.find((watch) => watch.name === item.watch)?.description;
  const others = incidents.filter((one) => one.id !== incident?.id);
  const ending = incident?.ended
    ? ` It was closed because ${incident.ended}.`
    : incident && outcome(incident) === "accepted"
      ? " The change lasted, and was accepted as the new normal."
      : "";
  return [
    back,
    html(
      "header",
      { class: "heading" },
      html(
        "div",
        {},
        html(
          "p",
          { class: "eyebrow" },
          pill(incident ? outcome(incident) : series.status),
          html("b", {}, item.watch),
          series?.metrics && html("span", {}, `${series.metrics.length} metrics joined`),
        ),
        html("h1", { tabindex: -1 }, incident?.summary ?? (Object.values(series.labels).join(" · ") || series.watch)),
      ),
      html(
        "div",
        { class: "actions" },
        button("Pause…", () => askForPause(selector(item))),
        button("Copy link", copyLink),
      ),
    ),
    incident && html("p", { class: "reason" }, incident.reason + ending),
    chips(item, view),
    incident ? incidentFacts(incident, now) : series.last && seriesFacts(series, now),
    html("div", { class: "beside" }, chartCard(found), incident?.contributions && sharesCard(incident)),
    others.length > 0 && othersCard(others, incident ? "Other incidents of this series" : "Incidents of this series"),
    description && html("p", { class: "hint about" }, description),
  ];
}
