// What the box's page and the console draw with. All data goes in as text nodes, never as markup.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const quiet = (text) => element("p", { className: "quiet" }, text);
export const marked = (className, text) => element("span", { className }, text);
export const card = (title, ...children) => element("div", { className: "card" }, element("h3", {}, title), ...children);
export const secondsBetween = (from, to) => Math.max(0, (Date.parse(to) - Date.parse(from)) / 1000);
export const naturally = new Intl.Collator("en", { numeric: true }).compare;

function inUnits(number, units, least) {
  const [unit, worth] = units.find(([, worth]) => number >= 2 * worth) ?? [least, 1];
  return `${Math.floor(number / worth)} ${unit}`;
}

export const about = (seconds) => inUnits(seconds, [["days", 86400], ["h", 3600], ["min", 60]], "s");
export const size = (bytes) => inUnits(bytes, [["GiB", 2 ** 30], ["MiB", 2 ** 20], ["KiB", 2 ** 10]], "bytes");

// `columns` maps each title to its classes: `brief` never wraps. On a phone, `desktop` is hidden and `line` gets a line of its own.
export function table(columns, rows, whenEmpty) {
  if (!rows.length) return quiet(whenEmpty);
  const classes = Object.values(columns);
  const row = (cells) => element("tr", {}, ...cells.map((content, column) => element("td", { className: classes[column] }, content)));
  const head = element("tr", {}, ...Object.keys(columns).map((title) => element("th", {}, title)));
  return element("table", {}, element("thead", {}, head), element("tbody", {}, ...rows.map(row)));
}
