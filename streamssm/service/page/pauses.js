// The list of pauses, and the dialog that adds one.

import { call, get } from "./api.js";
import { html } from "./dom.js";
import { counted, duration, matcher, moment, seconds } from "./format.js";
import { button, empty, pill } from "./parts.js";

const dialog = document.getElementById("pause");
const form = dialog.querySelector("form");
const problem = dialog.querySelector(".problem");
const refresh = () => dispatchEvent(new Event("hashchange"));

async function countMatches() {
  const q = form.matchers.value;
  const found = q.includes("=") && (await get("series", { q, limit: 1 }).catch(() => null));
  const text = found
    ? `This matches ${counted(found.total, "series", "series")} now.`
    : 'To pause everything, use watch=~".+"';
  if (q === form.matchers.value) document.getElementById("pause-count").textContent = text;
}

export function askForPause(matchers = "") {
  form.reset();
  form.matchers.value = matchers;
  problem.textContent = "";
  countMatches();
  dialog.showModal();
}

form.matchers.oninput = countMatches;
form.cancel.onclick = () => dialog.close();
form.onsubmit = async (event) => {
  event.preventDefault();
  const { start, ...fields } = Object.fromEntries(new FormData(form));
  try {
    await call("POST", "pauses", { ...fields, start: start ? seconds(start) : null });
    dialog.close();
    refresh();
  } catch (error) {
    problem.textContent = error.message;
  }
};

function pauseCard(pause, now) {
  const [start, end] = [seconds(pause.start), seconds(pause.end)];
  const left = {
    active: `, which is ${duration(end - now)} from now`,
    planned: `, starting in ${duration(start - now)}`,
  };
  const stop = () => call("DELETE", `pauses/${pause.id}`).then(refresh, (error) => alert(error.message));
  return html(
    "section",
    { class: "card", "data-key": pause.id },
    html("div", { class: "title" }, html("h2", {}, pause.comment || "Pause"), pill(pause.status)),
    html("pre", {}, pause.matchers.map(matcher).join(", ")),
    html(
      "div",
      { class: "title" },
      html("span", { class: "hint" }, `From ${moment(start)} until ${moment(end)}${left[pause.status] ?? ""}`),
      pause.status !== "ended" && button(pause.status === "active" ? "End now" : "Cancel", stop),
    ),
  );
}

export function pausesView(pauses, status) {
  return [
    html(
      "header",
      { class: "heading" },
      html("h1", { tabindex: -1 }, "Pauses"),
      button("New pause…", () => askForPause(), { class: "primary" }),
    ),
    pauses.length
      ? html(
          "div",
          { class: "cards" },
          pauses.map((pause) => pauseCard(pause, seconds(status.time))),
        )
      : empty(
          "No pauses",
          html(
            "p",
            {},
            "Pause the series that a deploy will disturb, so that they neither alert nor learn from it. A script can do it too:",
          ),
          html(
            "pre",
            {},
            `curl ${new URL("api/v1/pauses", location.href)} \\\n  -d '{"matchers": {"service": "api"}, "duration": "30min"}'`,
          ),
        ),
  ];
}
