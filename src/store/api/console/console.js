// Signing in, and choosing the view from the address.

import { form, redraw, token } from "./api.js";
import { box, boxes } from "./boxes.js";
import { $, element, quiet } from "./common.js";
import { keys, tenants } from "./keys.js";
import { audit, limits, mirror } from "./operations.js";

// A view fills in its fixed parts once, and returns what loads the rest.
const VIEWS = new Map(Object.entries({ boxes, box, tenants, keys, limits, mirror, audit }));
const SECTIONS = { box: "boxes", keys: "tenants" };
let timer;
let current;

function signIn() {
  const field = element("input", { type: "password", required: true, size: 40, autocomplete: "off" });
  const remember = (value) => {
    token.set(value);
    redraw();
  };
  $("view").replaceChildren(form("Sign in", { "Operator's token": field }, remember), quiet("It is in operator.token, in the store's folder."));
}

function show() {
  clearTimeout(timer);
  current = null;
  $("sign-out").hidden = !token.get();
  if (!token.get()) return signIn();
  const [asked, ...parameters] = location.hash.slice(1).split("/").map(decodeURIComponent);
  const name = VIEWS.has(asked) ? asked : "boxes";
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#${SECTIONS[name] ?? name}` ? "page" : null;
  $("view").replaceChildren();
  $("problem").textContent = "";
  current = VIEWS.get(name)($("view"), ...parameters);
  refresh(current);
}

async function refresh(load) {
  let failure;
  await load().catch((error) => (failure = error.message));
  if (load !== current) return;
  if (failure || document.body.className) $("problem").textContent = failure ?? "";
  document.body.className = failure && token.get() ? "stale" : "";
  if (token.get()) timer = setTimeout(refresh, 5000, load);
  else show();
}

$("sign-out").onclick = () => {
  token.forget();
  show();
};
addEventListener("hashchange", show);
show();
