// Calls to the store, and the controls that make them.

import { $, about, element, secondsBetween } from "./common.js";

// The token is kept for this tab alone, and is sent only as a header.
export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (value) => sessionStorage.setItem("token", value),
  forget: () => sessionStorage.removeItem("token"),
};

let storeTime;

export async function call(method, path, body) {
  const headers = { Authorization: `Bearer ${token.get()}` };
  const answer = await fetch(`api/v1/${path}`, { method, headers, body: body && JSON.stringify(body), signal: AbortSignal.timeout(20000) })
    .catch(() => Promise.reject(new Error("The store does not answer.")));
  storeTime = answer.headers.get("Date") ?? new Date().toISOString();
  if (answer.status === 204) return null;
  const content = await answer.json().catch(() => ({ detail: `The answer is not the store's (status ${answer.status}).` }));
  if (answer.ok) return content;
  if (answer.status === 401) token.forget();
  throw new Error(content.detail);
}

export const page = (path, query) => call("GET", `${path}?${new URLSearchParams(Object.entries(query).filter(([, value]) => value))}`);

export async function everything(path, query) {
  const items = [];
  let cursor;
  do {
    const listing = await page(path, { ...query, limit: 1000, cursor });
    items.push(...listing.items);
    cursor = listing.next;
  } while (cursor);
  return items;
}

// By the store's clock, since the browser's may be wrong.
export const ago = (time) => (time ? `${about(secondsBetween(time, storeTime))} ago` : "never");
export const isPast = (time) => Boolean(time) && Date.parse(time) <= Date.parse(storeTime);

export const link = (text, ...path) => element("a", { href: `#${path.map(encodeURIComponent).join("/")}` }, text);
export const heading = (text) => element("h2", {}, text);
export const redraw = () => dispatchEvent(new Event("hashchange"));

async function attempt(control, action) {
  control.disabled = true;
  $("problem").textContent = "";
  try {
    await action();
  } catch (error) {
    $("problem").textContent = error.message;
    $("problem").scrollIntoView();
  }
  control.disabled = false;
}

export function button(label, question, action) {
  const made = element("button", { onclick: () => confirm(question) && attempt(made, action) }, label);
  return made;
}

// The fields have no names, so a browser can never put their values into a URL.
export function form(label, fields, action) {
  const submit = element("button", {}, label);
  const onsubmit = (event) => {
    event.preventDefault();
    attempt(submit, () => action(...Object.values(fields).map((field) => field.value.trim())));
  };
  return element("form", { onsubmit }, ...Object.entries(fields).map(([title, field]) => element("label", {}, title, field)), submit);
}

export const words = (text) => text.split(/[\s,]+/).filter(Boolean);
