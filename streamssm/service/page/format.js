// Numbers, times and labels as text. Times are seconds since 1970, shown in the browser's zone.

export const seconds = (text) => Date.parse(text) / 1000;
export const counted = (n, one, many = `${one}s`) => `${n.toLocaleString("en")} ${n === 1 ? one : many}`;

// With enough digits to tell apart two numbers that differ by `gap`.
export function number(value, gap = 0) {
  if (value == null) return "–";
  const size = Math.abs(value);
  const needed = gap > 0 && size > 0 ? Math.floor(Math.log10(size)) - Math.floor(Math.log10(gap)) + 2 : 0;
  const digits = Math.min(Math.max(needed, size >= 1000 && size < 1e6 ? Math.ceil(Math.log10(size)) : 3), 15);
  const notation = size >= 1e15 || (size > 0 && size < 1e-4) ? "scientific" : size >= 1e6 ? "compact" : "standard";
  return value
    .toLocaleString("en", { maximumSignificantDigits: digits, notation })
    .replace(/^-(?!0$)/, "−")
    .replace("-0", "0");
}

export function duration(length) {
  const s = Math.max(Math.round(length), 0);
  if (s < 60) return `${s} s`;
  if (s < 3600) return `${Math.floor(s / 60)} min`;
  const [unit, size, part, small] = s < 86400 ? ["h", 3600, "min", 60] : ["d", 86400, "h", 3600];
  const rest = Math.floor((s % size) / small);
  return `${Math.floor(s / size)} ${unit}${rest && s < 10 * size ? ` ${rest} ${part}` : ""}`;
}

const written = (time, options) => new Date(time * 1000).toLocaleString(undefined, { hourCycle: "h23", ...options });
export const day = (time, year) =>
  written(time, { day: "numeric", month: "short", year: year ? "numeric" : undefined });
export const clock = (time, exact) =>
  written(time, { hour: "2-digit", minute: "2-digit", second: exact ? "2-digit" : undefined });
export const zone = () =>
  written(Date.now() / 1000, { hour: "2-digit", timeZoneName: "short" })
    .split(" ")
    .pop();

export function moment(time) {
  const [then, now] = [new Date(time * 1000), new Date()];
  const date =
    then.toDateString() === now.toDateString() ? "" : `${day(time, then.getFullYear() !== now.getFullYear())}, `;
  return date + clock(time, then.getSeconds() !== 0);
}

const quoted = (value) => `"${value.replace(/["\\]/g, "\\$&").replace(/\n/g, "\\n")}"`;
export const matcher = ({ name, value, isRegex = false, isEqual = true }) =>
  name + (isRegex ? (isEqual ? "=~" : "!~") : isEqual ? "=" : "!=") + quoted(value);

export const selector = (item) =>
  Object.entries({ ...item.labels, watch: item.watch })
    .map(([name, value]) => matcher({ name, value }))
    .join(", ");
