// Fetches what the address asks for, every few seconds, and draws it.

import { find, get, keepToken, token } from "./api.js";
import { detail, drawChart } from "./detail.js";
import { html, update } from "./dom.js";
import { clock, matcher, moment, seconds } from "./format.js";
import { healthView } from "./health.js";
import { incidentList, nothingToShow, seriesList } from "./lists.js";
import { button, firstSteps } from "./parts.js";
import { pausesView } from "./pauses.js";
import { amend, link, route } from "./route.js";

const [EVERY_MS, PAGE, LONGEST_LIST] = [3000, 100, 1000];
const [main, login] = ["main", "login"].map((id) => document.getElementById(id));

let latest = 0; // replies to any earlier round are dropped
let timer, typing, drawn;
let limit = PAGE;

async function incidentsOf(series) {
  return (await get("incidents", { series, limit: 200 })).incidents;
}

async function fetchLists({ view, id, q }) {
  if (view === "series") {
    const list = await get("series", { q, limit });
    const chosen = id ?? list.series[0]?.id;
    const [series, incidents] = chosen ? await Promise.all([find("series", chosen), incidentsOf(chosen)]) : [];
    return { list, chosen, found: { series, incidents }, more: list.series.length < list.total };
  }
  const [open, closed] = await Promise.all(["open", "closed"].map((status) => get("incidents", { q, status, limit })));
  const chosen = id ?? (open.incidents[0] ?? closed.incidents[0])?.id;
  const incident = chosen && (await find("incidents", chosen));
  const [series, incidents] = incident
    ? await Promise.all([find("series", incident.series), incidentsOf(incident.series)])
    : [];
  return { list: { open, closed }, chosen, found: { incident, series, incidents }, more: open.next || closed.next };
}

function searchBox({ view, q }) {
  const oninput = ({ target }) => {
    clearTimeout(typing);
    typing = setTimeout(() => ((typing = null), amend({ q: target.value, id: null, range: null })), 200);
  };
  const attributes = {
    id: "search",
    type: "search",
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
    value: q,
    oninput,
  };
  return html(
    "div",
    { class: "search", role: "search" },
    html("input", { ...attributes, "aria-label": `Search ${view} by label`, placeholder: 'Search, or service="api"' }),
    html("kbd", {}, "/"),
  );
}

function splitView(place, { list, chosen, found, more }, status) {
  const showMore = () => ((limit = Math.min(limit + 2 * PAGE, LONGEST_LIST)), refresh());
  return html(
    "div",
    { class: `split ${place.id ? "chosen" : chosen ? "" : "bare"}`, "data-key": place.view },
    html(
      "aside",
      { "aria-label": `List of ${place.view}` },
      searchBox(place),
      chosen && button("Skip the list", () => main.querySelector("h1")?.focus(), { class: "skip" }),
      html(
        "div",
        { class: "list" },
        (place.view === "series" ? seriesList : incidentList)(list, chosen, status),
        more &&
          (limit < LONGEST_LIST
            ? button("Show more", showMore)
            : html("p", { class: "hint" }, "Search to see the others.")),
      ),
    ),
    html(
      "article",
      { "data-key": chosen },
      html("div", { class: "sheet" }, chosen ? detail(found, status) : nothingToShow(status)),
    ),
  );
}

function drawFrame({ view }, { watches, receivers, time }, pauses) {
  const open = watches.reduce((sum, watch) => sum + watch.open, 0);
  const failing = [...watches, ...receivers].filter((one) => one.error);
  const active = pauses.filter((pause) => pause.status === "active");
  const tab = (name, count, tone) =>
    html(
      "a",
      { href: link({ view: name.toLowerCase() }), "aria-current": name.toLowerCase() === view && "page" },
      name,
      count > 0 && html("span", { class: `count ${tone}` }, count),
    );
  update(
    document.getElementById("tabs"),
    tab("Incidents", open, "bad"),
    tab("Series"),
    tab("Watches", failing.length, "bad"),
    tab("Pauses", active.length, "info"),
  );
  const notice = (tone, target, text, more) =>
    target !== view &&
    html("a", { class: `notice ${tone}`, href: link({ view: target }) }, text, more > 0 && ` (and ${more} more)`);
  update(
    document.getElementById("notices"),
    failing.length > 0 &&
      notice("bad", "watches", `${failing[0].name} is failing: ${failing[0].error}`, failing.length - 1),
    active.length > 0 &&
      notice(
        "info",
        "pauses",
        `Paused until ${moment(seconds(active[0].end))}: ${active[0].matchers.map(matcher).join(", ")}`,
        active.length - 1,
      ),
  );
  update(document.getElementById("live"), html("span", { class: "good" }, `Updated ${clock(seconds(time), true)}`));
  document.title = `${open ? `(${open}) ` : ""}streamssm`;
}

function draw(place, { status, pauses, lists }) {
  const page = (content) =>
    html("article", { class: "page", "data-key": `${place.view}-page` }, html("div", { class: "sheet" }, content));
  const hadFocus = main.contains(document.activeElement);
  drawFrame(place, status, pauses);
  if (lists) update(main, splitView(place, lists, status));
  else
    update(
      main,
      page(
        place.view === "watches"
          ? healthView(status)
          : place.view === "pauses"
            ? pausesView(pauses, status)
            : firstSteps(status),
      ),
    );
  const search = document.getElementById("search");
  if (search && !typing && search.value !== place.q) search.value = place.q;
  drawChart();
  const moved = drawn && (drawn.place.view !== place.view || drawn.place.id !== place.id);
  if (moved && !place.range) scrollTo(0, 0);
  if (moved && hadFocus && !(main.contains(document.activeElement) && document.activeElement.offsetParent))
    main.querySelector("h1")?.focus();
}

function showFailure(error) {
  if (error.status === 401) {
    login.querySelector(".problem").textContent = token() ? "That token was not accepted." : "";
    return login.open || login.showModal();
  }
  const since = drawn ? ` What is shown is from ${moment(seconds(drawn.data.status.time))}.` : "";
  const text = error.status ? error.message : `The service does not answer.${since} Trying again…`;
  update(document.getElementById("notices"), html("p", { class: "notice bad" }, text));
  update(document.getElementById("live"), html("span", { class: "bad" }, "Not updating"));
  if (error.status === 400 && !document.getElementById("search")) amend({ q: "" });
}

async function refresh() {
  const [round, place] = [++latest, route()];
  clearTimeout(timer);
  try {
    const [status, { pauses }] = await Promise.all([get("watches"), get("pauses")]);
    const lists = status.ready && ["incidents", "series"].includes(place.view) && (await fetchLists(place));
    if (round !== latest) return;
    draw(place, { status, pauses, lists });
    drawn = { place, data: { status, pauses, lists } };
  } catch (error) {
    if (round !== latest) return;
    showFailure(error);
    if (!error.status && !["TypeError", "TimeoutError"].includes(error.name)) reportError(error);
  }
  if (!login.open && !document.hidden) timer = setTimeout(refresh, drawn?.data.status.ready ? EVERY_MS : 500);
}

function moveInList(by) {
  const rows = [...main.querySelectorAll(".row")];
  const from = rows.includes(document.activeElement)
    ? document.activeElement
    : main.querySelector(".row[aria-current]");
  const next = rows[rows.indexOf(from) + by];
  next?.focus();
  next?.click();
}

addEventListener("hashchange", () => {
  drawChart(); // a zoom needs no new data
  refresh();
});
addEventListener("resize", drawChart);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.closest("dialog")) return;
  const arrow = event.target.matches(".row") && { ArrowDown: 1, ArrowUp: -1 }[event.key];
  const by = arrow || { j: 1, k: -1 }[event.key];
  if (event.target.matches("input")) {
    if (!["ArrowDown", "Enter"].includes(event.key)) return;
    main.querySelector(".row")?.focus();
  } else if (event.key === "/") document.getElementById("search")?.focus();
  else if (by) moveInList(by);
  else return;
  event.preventDefault();
});

login.oncancel = (event) => event.preventDefault();
login.onclose = refresh;
login.querySelector("form").onsubmit = (event) => {
  event.preventDefault();
  keepToken(event.target.token.value.trim(), event.target.keep.checked);
  event.target.reset();
  login.close();
};

const root = document.documentElement;
root.dataset.theme = localStorage.getItem("theme") ?? "";
document.getElementById("theme").onclick = () => {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  root.dataset.theme = root.dataset.theme ? "" : system === "dark" ? "light" : "dark";
  localStorage.setItem("theme", root.dataset.theme);
};

refresh();
