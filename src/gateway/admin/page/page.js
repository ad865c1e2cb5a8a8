// Everything from the gateway goes in as text nodes, never as markup.

const MOST_AGENTS = 200;
const $ = (id) => document.getElementById(id);
let latest;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

const quiet = (text) => element("p", { className: "quiet" }, text);
const withCommands = (text) => text.split("`").map((part, index) => (index % 2 ? element("code", {}, part) : part));
const marked = (className, text) => element("span", { className }, text);
const card = (title, ...children) => element("div", { className: "card" }, element("h3", {}, title), ...children);
const secondsBetween = (from, to) => Math.max(0, (Date.parse(to) - Date.parse(from)) / 1000);
const ago = (time) => (time ? `${about(secondsBetween(time, latest.now))} ago` : "–");

function about(seconds) {
  const [unit, size] = [["days", 86400], ["h", 3600], ["min", 60]].find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${unit}`;
}

function table(titles, rows, whenEmpty) {
  if (!rows.length) return quiet(whenEmpty);
  const cell = (content, column) => {
    const made = element("td", {}, content);
    made.dataset.title = titles[column];
    return made;
  };
  const head = element("thead", {}, element("tr", {}, ...titles.map((title) => element("th", {}, title))));
  return element("table", {}, head, element("tbody", {}, ...rows.map((row) => element("tr", {}, ...row.map(cell)))));
}

function tiles({ upstreams, records, issuers, spool, certificates, clock_drift_seconds: drift, now }) {
  const tile = (title, isGood, value, detail) =>
    card(title, element("strong", { className: isGood ? "good" : "fault" }, value), quiet(detail));
  const synced = records.sync_age_seconds === null ? "Never synced" : `Synced ${about(records.sync_age_seconds)} ago`;
  const backlog = [
    spool.queued ? `oldest ${about(spool.oldest_age_seconds ?? 0)}` : `${Math.round((100 * spool.bytes) / spool.max_bytes)}% full`,
    spool.seconds_until_full === null ? "" : `full in ${about(spool.seconds_until_full)}`,
    spool.seconds_until_drained === null ? "" : `drained in ${about(spool.seconds_until_drained)}`,
    spool.paused_queues ? `${spool.paused_queues} paused` : "",
    spool.backed_off_queues ? `${spool.backed_off_queues} backed off` : "",
    spool.dead ? `${spool.dead} dead` : "",
  ];
  const certificate = ({ expires_at }) => {
    const left = secondsBetween(now, expires_at);
    return tile("Certificate", left > 30 * 86400, left ? `${about(left)} left` : "Expired", `until ${expires_at.slice(0, 10)}`);
  };
  return [
    ...upstreams.map(({ name, url, problem }) => tile(`Link to ${name}`, !problem, problem ? "Down" : "Up", url)),
    tile("Records", !records.problem, records.store ? synced : "From a file", `${records.keys} keys`),
    ...issuers.map(({ name, problem, signing_keys: keys }) =>
      tile(`Issuer ${name}`, !problem, problem ? "Unreachable" : "In order", keys === null ? "opaque tokens" : `${keys} signing keys`)),
    tile("Backlog", !spool.problem && !spool.dead && !spool.held.length, `${spool.queued} queued`, backlog.filter(Boolean).join(", ")),
    ...certificates.map(certificate),
    tile("Clock", Math.abs(drift) <= 120, `${about(Math.abs(drift))} off`, `${now.slice(11, 19)} UTC`),
  ];
}

function chart(title, history, valueAt, className = "") {
  const values = history.slice(1).map((sample, index) => valueAt(sample, history[index]));
  if (values.length < 2) values.push(values[0] ?? 0);
  const top = Math.max(...values, 0);
  const points = values.map((value, index) => `${(100 * index) / Math.max(values.length - 1, 1)},${39 - (37 * value) / (top || 1)}`).join(" ");
  const drawing = shape("svg", { viewBox: "0 0 100 40", preserveAspectRatio: "none", role: "img", "aria-label": title },
    shape("g", { class: className }, shape("polygon", { points: `0,40 ${points} 100,40` }), shape("polyline", { points })));
  const span = about(secondsBetween(history[0].at, history.at(-1).at));
  return card(title, element("strong", {}, Math.round(values.at(-1))), drawing, quiet(`last ${span}, peak ${Math.round(top)}`));
}

function charts({ history }) {
  // The newest sample may follow the one before it too closely to give a fair rate.
  const whole = history.length > 2 ? history.slice(0, -1) : history;
  const perMinute = (field) => (sample, before) => (60 * (sample[field] - before[field])) / Math.max(secondsBetween(before.at, sample.at), 1);
  return [
    chart("Accepted a minute", whole, perMinute("accepted")),
    chart("Refused a minute", whole, perMinute("refused"), "fault"),
    chart("Requests in the backlog", history, (sample) => sample.backlog, "notice"),
  ];
}

function agents() {
  const wanted = $("filter").value.toLowerCase();
  const found = latest.agents.filter((agent) => `${agent.id} ${agent.name} ${agent.tenant} ${agent.address}`.toLowerCase().includes(wanted));
  const state = (agent) => {
    const [accepted, refused] = [[agent.last_reading, agent.last_heartbeat], [agent.last_refusal]].map((times) => Math.max(...times.map((time) => Date.parse(time) || 0)));
    if (agent.silent) return marked("fault", "Silent");
    if (refused > accepted) return marked("notice", "Refused");
    return accepted ? marked("good", "Active") : marked("quiet", "Not seen yet");
  };
  const row = (agent) => [
    agent.name && agent.name !== agent.id ? `${agent.name} (${agent.id})` : agent.id,
    state(agent),
    agent.address ?? "–",
    ago(agent.last_reading),
    ago(agent.last_heartbeat),
    agent.last_refusal ? `${agent.refusal_code}, ${ago(agent.last_refusal)}` : "–",
  ];
  const titles = ["Agent", "State", "Address", "Last reading", "Last heartbeat", "Last refusal"];
  const more = found.length > MOST_AGENTS ? [quiet(`and ${found.length - MOST_AGENTS} more`)] : [];
  $("agents").replaceChildren(table(titles, found.slice(0, MOST_AGENTS).map(row), "No agents."), ...more);
}

function limit({ name, dry_run, exceeded, closest }) {
  const verb = dry_run ? "would have been refused" : "refused";
  const spender = ({ who, peak_percent: value, exceeded }) =>
    element("div", {}, quiet(`${who}: peak ${value}% of its burst${exceeded ? `, ${exceeded} ${verb}` : ""}`),
      element("meter", { max: 100, low: 70, high: 99, optimum: 0, value }));
  const summary = element("strong", { className: exceeded ? "notice" : "" }, `${exceeded} ${verb}`);
  return card(dry_run ? `${name} (dry run)` : name, summary, ...closest.map(spender));
}

function headline(className, text) {
  Object.assign($("health"), { className, textContent: text });
}

function render() {
  const { warnings, refusals } = latest;
  const faults = warnings.filter((warning) => warning.is_fault).length;
  if (faults) headline("fault", faults === 1 ? "1 fault" : `${faults} faults`);
  else headline(warnings.length ? "notice" : "good", warnings.length ? "Working, with notices" : "All is well");
  $("about").textContent = `version ${latest.version}, up ${about(latest.uptime_seconds)}, ${latest.connections} connections`;
  $("warnings").replaceChildren(...warnings.map(({ state, consequence, next_step, is_fault }) =>
    element("div", { className: `card ${is_fault ? "fault" : "notice"}` }, element("b", {}, state), element("p", {}, ...withCommands(`${consequence} ${next_step}`)))));
  $("tiles").replaceChildren(...tiles(latest));
  $("charts").replaceChildren(...charts(latest));
  agents();
  const used = latest.limits.filter(({ closest }) => closest.length);
  const unused = latest.limits.filter(({ closest }) => !closest.length).map(({ name }) => name);
  $("limits").replaceChildren(...used.map(limit), ...(unused.length ? [card("Not used lately", unused.join(", "))] : []));
  $("refusals").replaceChildren(table(["Code", "Requests"], Object.entries(refusals), "None."));
}

async function refresh() {
  try {
    // Built from the origin, since a URL with a password in it cannot be fetched.
    const answer = await fetch(new URL("status", location.origin + location.pathname), { signal: AbortSignal.timeout(5000) });
    latest = await answer.json();
    document.body.className = "";
  } catch {
    document.body.className = "stale";
    headline("fault", "The gateway does not answer");
  }
  setTimeout(refresh, 2000);
  if (!document.body.className) render();
}

$("filter").addEventListener("input", () => latest && agents());
refresh();
