// The fleet, and one box.

import { ago, call, everything, heading, link } from "./api.js";
import { about, card, element, marked, naturally, quiet, size, table } from "./common.js";

export const MOST_ROWS = 300;
// Worst first.
const STATES = { offline: ["fault", "Offline"], fault: ["fault", "Fault"], never_seen: ["notice", "Never seen"], ok: ["good", "OK"] };
const rank = ({ state }) => Object.keys(STATES).indexOf(state);

function trouble({ state, report, behind }) {
  if (state === "never_seen") return "It has been enrolled, but has not called yet.";
  if (state === "offline") return report?.is_stopping ? "It was stopped." : "It has stopped calling: check its power and its link.";
  if (!report) return "Not reporting: it may run an older release.";
  const agents = report.agents.in_trouble ? [`Agents in trouble: ${report.agents.in_trouble}.`] : [];
  return [...report.faults, ...agents, ...(behind ? ["It lacks the latest changes."] : [])].join(" ");
}

export function boxes(view) {
  const summary = element("section", { className: "grid" });
  const filter = element("input", { type: "search", placeholder: "Find a box", ariaLabel: "Find a box" });
  const list = element("section", {});
  view.append(summary, filter, list);
  let all = [];
  filter.oninput = () => {
    const found = all.filter((box) => `${box.name} ${box.tenants} ${box.state}`.toLowerCase().includes(filter.value.toLowerCase()));
    const rows = found.slice(0, MOST_ROWS).map((box) => [
      link(box.name, "box", box.id),
      marked(...STATES[box.state]),
      ago(box.last_seen_at),
      box.report?.backlog.count ?? "–",
      box.report?.version ?? "–",
      trouble(box),
    ]);
    const columns = { Box: "", State: "brief", "Last seen": "brief", Backlog: "brief desktop", Version: "desktop", Trouble: "line" };
    const none = all.length ? "No box matches." : "No box has been enrolled. `tollgate gateways invite` makes a code for one.";
    list.replaceChildren(table(columns, rows, none), quiet(found.length > MOST_ROWS ? `and ${found.length - MOST_ROWS} more` : ""));
  };
  return async () => {
    all = (await everything("gateways")).sort((one, other) => rank(one) - rank(other) || naturally(one.name, other.name));
    summary.replaceChildren(...Object.entries(STATES).map(([state, [className, title]]) => {
      const count = all.filter((box) => box.state === state).length;
      return card(title, element("strong", { className: count ? className : "quiet" }, count));
    }));
    filter.oninput();
  };
}

export function limitsState({ report, limits_revision: wanted }) {
  if (!report) return "not reporting";
  if (report.limits.opted_out) return "opted out";
  if (report.limits.problem) return "cannot apply them";
  return report.limits.revision === wanted ? "up to date" : "behind";
}

function reportTiles(box) {
  const { backlog, dead_letters: dead, agents, certificate_expires_at: expiry, limits, version } = box.report;
  const unused = limits.unused.length ? `. It has no use for ${limits.unused.join(", ")}` : "";
  return [
    ["Backlog", `${backlog.count} queued`, backlog.count ? `${size(backlog.bytes)}, oldest ${about(backlog.age_seconds)}` : ""],
    ["Dead letters", dead, ""],
    ["Agents", `${agents.active} active`, `${agents.in_trouble} in trouble`],
    ["Certificate expires", expiry?.slice(0, 10) ?? "–", ""],
    ["Central limits", limits.revision ? `Revision ${limits.revision}` : "None", `${limits.problem ?? limitsState(box)}${unused}`],
    ["Version", version, `reported ${ago(box.reported_at)}`],
  ];
}

export function box(view, id) {
  const content = element("section", {});
  view.append(content);
  return async () => {
    const box = await call("GET", `gateways/${encodeURIComponent(id)}`);
    const tiles = [
      ["State", marked(...STATES[box.state]), `seen ${ago(box.last_seen_at)}`],
      ["Tenants", box.tenants.join(", "), box.behind ? "changes are waiting for it" : "it has every change"],
      ...(box.report ? reportTiles(box) : []),
    ];
    const faults = (box.report?.faults ?? []).map((fault) => element("div", { className: "card fault" }, fault));
    content.replaceChildren(
      heading(box.name),
      quiet(`${box.id}, enrolled ${box.created_at.slice(0, 10)}. ${box.state === "fault" ? "" : trouble(box)}`),
      element("section", { id: "warnings" }, ...faults),
      element("section", { className: "grid wide" }, ...tiles.map(([title, value, detail]) => card(title, element("strong", {}, value), quiet(detail)))),
    );
  };
}
