// The box's page, drawn from `/status`.

import { $, about, card, element, marked, naturally, quiet, secondsBetween, size, table } from "./common.js";

const MOST_AGENTS = 200;
const STATES = {
  cannot_connect: ["fault", "Cannot connect"],
  refused: ["fault", "Refused"],
  silent: ["fault", "Silent"],
  active: ["good", "Active"],
  not_seen: ["quiet", "Not seen here"],
  retired: ["quiet", "Retired"],
};
let latest;

const withCommands = (text) => text.split("`").map((part, index) => (index % 2 ? element("code", {}, part) : part));
const ago = (time) => (time ? `${about(secondsBetween(time, latest.now))} ago` : "–");

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

function tiles({ upstreams, records, issuers, spool, certificates, clock_drift_seconds: drift, now }) {
  const tile = (title, isGood, value, detail) =>
    card(title, element("strong", { className: isGood ? "good" : "fault" }, value), quiet(detail));
  const synced = records.sync_age_seconds === null ? "Never synced" : `Synced ${about(records.sync_age_seconds)} ago`;
  const backlog = [
    spool.queued ? size(spool.bytes) : "",
    spool.queued ? `oldest ${about(spool.oldest_age_seconds ?? 0)}` : `${Math.round((100 * spool.bytes) / spool.max_bytes)}% full`,
    spool.seconds_until_full === null ? "" : `full in ${about(spool.seconds_until_full)}`,
    spool.seconds_of_room === null || spool.seconds_until_full !== null ? "" : `would last ${about(spool.seconds_of_room)}`,
    spool.seconds_until_drained === null ? "" : `drained in ${about(spool.seconds_until_drained)}`,
    spool.paused_queues ? `${spool.paused_queues} paused` : "",
    spool.backed_off_queues ? `${spool.backed_off_queues} backed off` : "",
    spool.dead ? `${spool.dead} dead` : "",
    spool.dropped ? `${spool.dropped} dropped` : "",
    spool.bytes_written_per_day === null ? "" : `writes ${size(spool.bytes_written_per_day)} a day`,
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
    tile("Backlog", !spool.problem && !spool.dead && !spool.dropped_at && !spool.held.length, `${spool.queued} queued`, backlog.filter(Boolean).join(", ")),
    ...certificates.map(certificate),
    tile("Clock", Math.abs(drift) <= 120, `${about(Math.abs(drift))} off`, `${now.slice(11, 19)} UTC`),
  ];
}

function chart(title, history, valueAt, className = "") {
  const values = history.slice(1).map((sample, index) => valueAt(sample, history[index]));
  if (values.length < 2) values.push(values[0] ?? 0);
  const top = Math.ceil(Math.max(...values, 1));
  const step = 100 / Math.max(values.length - 1, 1);
  const points = values.map((value, index) => `${index * step},${39 - (38 * value) / top}`).join(" ");
  const outages = history.slice(1).flatMap((sample, index) =>
    sample.is_link_down ? [shape("rect", { x: (index - 1) * step, width: step, height: 40, "shape-rendering": "crispEdges" })] : []);
  const drawing = shape("svg", { viewBox: "0 0 100 40", preserveAspectRatio: "none", role: "img", "aria-label": title },
    ...outages, shape("g", { class: className }, shape("polygon", { points: `0,40 ${points} 100,40` }), shape("polyline", { points })));
  const axis = (name, ...labels) => element("div", { className: `axis ${name}` }, ...labels.map((label) => element("span", {}, label)));
  const times = axis("times", ago(history[0].at), outages.length ? "shaded: link down" : "", "now");
  return card(title, element("strong", {}, Math.round(values.at(-1))), element("div", { className: "chart" }, axis("values", top, 0), drawing, times));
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
  const found = latest.agents.filter((agent) => [agent.id, agent.name, agent.tenant, agent.address].join(" ").toLowerCase().includes(wanted));
  const rows = found.slice(0, MOST_AGENTS).map((agent) => [
    agent.name && agent.name !== agent.id ? `${agent.name} (${agent.id})` : agent.id,
    marked(...STATES[agent.state]),
    agent.address ?? "–",
    ago(agent.last_reading),
    ago(agent.last_heartbeat),
    agent.cause ? element("span", {}, ...withCommands(`${agent.cause} ${agent.cure}`)) : "",
  ]);
  const columns = { Agent: "", State: "brief", Address: "brief desktop", "Last reading": "brief", "Last heartbeat": "brief desktop", Trouble: "line" };
  const more = found.length > MOST_AGENTS ? [quiet(`and ${found.length - MOST_AGENTS} more`)] : [];
  $("agents").replaceChildren(table(columns, rows, "No agents."), ...more);
}

function limit({ name, rate, burst, per, is_central, dry_run, exceeded, closest }) {
  const verb = dry_run ? "would have been refused" : "refused";
  const spender = ({ who, peak_percent: value, exceeded }) =>
    element("div", {}, quiet(`${who}: peak ${value}% of its burst${exceeded ? `, ${exceeded} ${verb}` : ""}`),
      element("meter", { max: 100, low: 70, high: 99, optimum: 0, value }));
  const title = `${name}${is_central ? " (central)" : ""}${dry_run ? " (dry run)" : ""}`;
  const summary = element("p", { className: exceeded ? "notice" : "quiet" }, `Burst ${burst}; ${exceeded} ${verb}`);
  return card(title, element("strong", {}, per === "gateway" ? `${rate} in all` : `${rate} per ${per}`), summary, ...closest.map(spender));
}

function limits() {
  const sorted = latest.limits.toSorted((one, other) => naturally(one.name, other.name));
  const unused = sorted.filter(({ closest }) => !closest.length).map(({ name, rate }) => `${name} ${rate}`);
  return [...sorted.filter(({ closest }) => closest.length).map(limit), ...(unused.length ? [card("Not used lately", unused.join(", "))] : [])];
}

function headline(className, text) {
  Object.assign($("health"), { className, textContent: text });
}

function render() {
  const { warnings, refusals } = latest;
  const faults = warnings.filter((warning) => warning.is_fault).length;
  if (faults) headline("fault", faults === 1 ? "1 fault" : `${faults} faults`);
  else headline(warnings.length ? "notice" : "good", warnings.length ? "Working, with notices" : "All is well");
  $("name").textContent = latest.name;
  document.title = `${latest.name} · Tollgate`;
  $("about").textContent = `Tollgate ${latest.version}, up ${about(latest.uptime_seconds)}, ${latest.connections} connections`;
  $("warnings").replaceChildren(...warnings.map(({ state, consequence, next_step, is_fault }) =>
    element("div", { className: `card ${is_fault ? "fault" : "notice"}` }, element("b", {}, state), element("p", {}, ...withCommands(`${consequence} ${next_step}`)))));
  $("tiles").replaceChildren(...tiles(latest));
  $("charts").replaceChildren(...charts(latest));
  agents();
  $("limits").replaceChildren(...limits());
  const explained = ([code, count]) => [code, count, element("span", {}, ...withCommands(latest.refusal_help[code]))];
  $("refusals").replaceChildren(table({ Code: "brief", Requests: "brief", Meaning: "line" }, Object.entries(refusals).map(explained), "None."));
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
