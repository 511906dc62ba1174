// The address holds all that is needed to show the same thing to someone else: #/view/id?q=search&from=time&to=time

const VIEWS = ["incidents", "series", "watches", "pauses"];

export function route() {
  const [path, query] = location.hash.slice(2).split(/\?(.*)/s);
  const [view, id] = path.split("/");
  const asked = new URLSearchParams(query);
  const [from, to] = ["from", "to"].map((name) => Number.parseFloat(asked.get(name)));
  return {
    view: VIEWS.includes(view) ? view : "incidents",
    id: id || null,
    q: asked.get("q") ?? "",
    range: asked.has("all") ? "all" : from < to && Number.isFinite(to - from) ? [from, to] : null,
  };
}

export function link({ view, id, q, range }) {
  const query = new URLSearchParams(q ? { q } : {});
  if (range === "all") query.set("all", 1);
  else if (range) ["from", "to"].forEach((name, i) => query.set(name, Number(range[i].toFixed(2))));
  return `#/${view}${id ? `/${id}` : ""}${String(query) && `?${query}`}`;
}

// Changes the address without adding to the history.
export const amend = (changes) => location.replace(link({ ...route(), ...changes }));
