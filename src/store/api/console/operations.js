// Central limits, the mirror and the audit log.

import { ago, button, call, everything, form, heading, link, page, redraw, words } from "./api.js";
import { limitsState, MOST_ROWS } from "./boxes.js";
import { card, element, naturally, quiet, table } from "./common.js";


export function limits(view) {
  const [inForce, rollout, history] = [0, 1, 2].map(() => element("section", {}));
  const fields = {
    Limits: element("textarea", { required: true, rows: 4, cols: 50, placeholder: '[limits.agent]\nrate = "600/min"' }),
    "Boxes (empty for all)": element("input", {}),
  };
  const push = (text, boxes) =>
    confirm(`Replace the central limits for ${boxes || "all boxes"}?`) && call("POST", "limits", { text, gateways: words(boxes) }).then(redraw);
  const rollBack = button("Roll back", "Undo the latest push, on every box that it reached?", () => call("POST", "limits/rollback").then(redraw));
  view.append(heading("In force"), inForce, form("Push", fields, push), quiet(rollBack), heading("Rollout"), rollout, heading("History"), history);

  return async () => {
    const [files, boxes, revisions] = await Promise.all([everything("limits"), everything("gateways"), page("limits/history", { limit: 20 })]);
    const shown = files.map(({ gateway, revision, text }) => card(`For ${gateway ?? "all boxes"}, revision ${revision}`, element("pre", {}, text)));
    inForce.replaceChildren(...(shown.length ? shown : [quiet("None. Each box uses the limits in its own file.")]));

    const current = boxes.filter((box) => limitsState(box) === "up to date");
    const remark = ({ report }) => report?.limits.problem ?? (report?.limits.unused.length ? `It has no use for ${report.limits.unused.join(", ")}.` : "");
    const notable = boxes.filter((box) => limitsState(box) !== "up to date" || remark(box)).sort((one, other) => naturally(one.name, other.name));
    const rows = notable.slice(0, MOST_ROWS).map((box) => [link(box.name, "box", box.id), limitsState(box), remark(box)]);
    const summary = `${current.length} of ${boxes.length} boxes are up to date.${notable.length > MOST_ROWS ? ` Only ${MOST_ROWS} are listed.` : ""}`;
    rollout.replaceChildren(element("p", {}, summary), table({ Box: "", Limits: "brief", Remark: "line" }, rows, ""));

    const steps = revisions.items.map(({ revision, at, gateways, text, undoes }) =>
      [`Revision ${revision}, for ${gateways.join(", ") || "all boxes"}`, ago(at), undoes ? `Undid revision ${undoes}.` : element("pre", {}, text)]);
    history.replaceChildren(table({ Change: "", When: "brief", Limits: "line" }, steps, "Nothing has been pushed."));
  };
}

export function mirror(view) {
  const content = element("section", {});
  view.append(content);
  return async () => {
    const health = await call("GET", "mirror");
    if (!health) return content.replaceChildren(quiet("This store mirrors no database. [mirror] in store.toml turns that on."));
    const tile = (title, isBad, value, detail) => card(title, element("strong", { className: isBad ? "fault" : "good" }, value), quiet(isBad ? detail : ""));
    const tiles = [
      tile("The vendor's database", health.failure, health.failure ? "Cannot be read" : "Followed", health.failure),
      tile("Removals withheld", health.withheld, health.withheld, "If they are meant, run `tollgate store sync --force`."),
      tile("Rows that cannot be used", health.bad_rows, health.bad_rows, "Mend them in the vendor's database."),
    ];
    content.replaceChildren(element("section", { className: "grid wide" }, ...tiles), table({ Problem: "" }, health.problems.map((problem) => [problem]), ""));
  };
}

// Of a change from one record to another, only what differs.
function details(detail) {
  const text = (value) => (typeof value === "string" ? value : JSON.stringify(value ?? null));
  if (!detail.to) return Object.entries(detail).filter(([, value]) => value && text(value) !== "[]").map(([field, value]) => `${field}: ${text(value)}`);
  const fields = Object.keys({ ...detail.from, ...detail.to }).filter((field) => text(detail.from?.[field]) !== text(detail.to[field]));
  return fields.map((field) => `${field}: ${detail.from ? `${text(detail.from[field])} → ` : ""}${text(detail.to[field])}`);
}

export function audit(view, cursor) {
  const list = element("section", {});
  view.append(list);
  return async () => {
    const { items, next } = await page("audit", { cursor });
    const rows = items.map(({ at, actor, action, target, detail }) =>
      [`${action} ${target ?? ""}`, at.slice(0, 19).replace("T", " "), actor, details(detail).join("; ")]);
    list.replaceChildren(table({ What: "", "When (UTC)": "brief", Who: "brief", Detail: "line" }, rows, "Nothing yet."), quiet(next ? link("Older", "audit", next) : ""));
  };
}
