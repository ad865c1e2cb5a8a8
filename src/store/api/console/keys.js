// Tenants, and one tenant's keys.

import { ago, button, call, everything, form, heading, isPast, link, page, words } from "./api.js";
import { card, element, marked, naturally, quiet, table } from "./common.js";

const KEYS = "settings/api-keys";

export function tenants(view) {
  const list = element("section", {});
  view.append(list);
  return async () => {
    const all = (await everything("tenants")).sort((one, other) => naturally(one.id, other.id));
    const rows = all.map(({ id, status, suspended, tier }) => [link(id, "keys", id), suspended ? `${status}, suspended` : status, tier ?? ""]);
    list.replaceChildren(table({ Tenant: "", Status: "brief", Tier: "" }, rows, "There are no tenants. `tollgate tenants set` makes one."));
  };
}

function state(key) {
  if (key.revoked) return marked("quiet", "Revoked");
  if (key.unreadable) return marked("fault", "Unreadable");
  if (isPast(key.expires_at)) return marked("quiet", "Expired");
  if (key.expires_at) return marked(key.successor ? "notice" : "good", `${key.successor ? "Rotated, until" : "Until"} ${key.expires_at.slice(0, 10)}`);
  return marked("good", "Active");
}

export function keys(view, tenant, cursor) {
  const issued = element("div", { id: "issued", className: "card", hidden: true });
  const filter = element("input", { type: "search", placeholder: "Find a key on this page", ariaLabel: "Find a key on this page" });
  const list = element("section", {});
  let listing = { items: [] };

  async function load() {
    listing = await page(KEYS, { tenant_id: tenant, limit: 1000, cursor });
    filter.oninput();
  }

  async function issue(path, order) {
    const { id, key } = await call("POST", path, order);
    issued.replaceChildren(...card(`The key for ${id}. Copy it now: it is never shown again.`, element("pre", {}, key)).childNodes);
    issued.hidden = false;
    issued.scrollIntoView();
    await load();
  }

  function actions(key) {
    if (key.revoked || isPast(key.expires_at)) return "";
    const path = `${KEYS}/${encodeURIComponent(key.id)}`;
    const rotate = button("Rotate", `Make a new key for ${key.id}? The old one stops working in 24 hours.`, () => issue(`${path}/rotate`, { overlap: "24h" }));
    const revoke = button("Revoke", `Revoke ${key.id}? Every box will refuse it.`, () => call("DELETE", path).then(load));
    return element("div", { className: "buttons" }, key.mirrored || key.successor ? "" : rotate, revoke);
  }

  filter.oninput = () => {
    const found = listing.items.filter((key) => [key.id, key.name, key.prefix].join(" ").toLowerCase().includes(filter.value.toLowerCase()));
    const rows = found.sort((one, other) => naturally(one.name ?? one.id, other.name ?? other.id)).map((key) => [
      `${key.name && key.name !== key.id ? `${key.name} (${key.id})` : key.id}${key.mirrored ? ", mirrored" : ""}`,
      state(key),
      key.scopes.join(", "),
      ago(key.last_used_at),
      actions(key),
    ]);
    const columns = { Key: "", State: "brief", Scopes: "desktop", "Last used": "brief desktop", "": "line" };
    list.replaceChildren(table(columns, rows, "No keys."), quiet(listing.next ? link("Next page", "keys", tenant, listing.next) : ""));
  };

  const fields = {
    Name: element("input", { required: true }),
    "Id (optional)": element("input", {}),
    "Scopes (optional)": element("input", {}),
    "Expires (optional)": element("input", { type: "date" }),
  };
  const create = (name, id, scopes, date) =>
    issue(KEYS, { tenant_id: tenant, name, id: id || null, scopes: scopes ? words(scopes) : null, expires_at: date ? `${date}T00:00:00Z` : null });
  view.append(heading(`Keys of ${tenant}`), form("Create key", fields, create), issued, filter, list);
  return load;
}
