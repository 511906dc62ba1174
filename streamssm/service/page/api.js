// Calls to the service. Paths are relative, so that the page also works under a proxy's prefix.

export class Refused extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const token = () => sessionStorage.getItem("token") ?? localStorage.getItem("token");

export function keepToken(text, forLong) {
  for (const storage of [sessionStorage, localStorage]) storage.removeItem("token");
  (forLong ? localStorage : sessionStorage).setItem("token", text.replace(/[^ -~]/g, "?"));
}

export async function call(method, path, body) {
  const headers = token() ? { Authorization: `Bearer ${token()}` } : {};
  const signal = AbortSignal.timeout(15000);
  const reply = await fetch(`api/v1/${path}`, { method, headers, signal, body: body && JSON.stringify(body) });
  const data = await reply.json();
  if (!reply.ok) throw new Refused(reply.status, data.error);
  return data;
}

export const get = (path, query = {}) => call("GET", `${path}?${new URLSearchParams(query)}`);

// Null for an incident or a series that is not there.
export const find = (kind, id) =>
  get(`${kind}/${encodeURIComponent(id)}`).catch((error) => (error.status === 404 ? null : Promise.reject(error)));
