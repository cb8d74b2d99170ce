// Each view has an address: #12 for an item, #upload-3, #duplicates, or none for the start.
// Views are remembered, so that Back returns to the same results at the same place. Duplicates are
// always asked for anew, since a stale group could mark the only copy left as an extra.
import { keepUpload, keptUpload } from "./uploads.js";

const PAGE = 24;
const element = (id) => document.getElementById(id);
const imageUrl = (id) => `api/items/${id}/image`;
const views = new Map();
let current; // answers may arrive after another view has opened, and are then only stored

async function ask(url, options) {
  const response = await fetch(url, options).catch(() => {
    throw new Error("The server does not answer. Start hhf serve again.");
  });
  if (response.ok) return response.json();
  const { detail } = await response.json().catch(() => ({})); // a crash is not answered in JSON
  throw new Error(detail ?? `The server failed with status ${response.status}. Its log says why.`);
}

const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(bytes) / 3), 4);
  return power > 0 ? `${(bytes / 1000 ** power).toFixed(1)} ${" kMGT"[power]}B` : `${bytes} bytes`;
}

const about = ask("api/index");

// `page(offset, report)` gives { entries, more, caption }, and may `report` its progress first.
// An entry is an item, or a group with a heading and members.
const newView = (page, preview) => ({ page, preview, entries: [], more: true, scroll: 0 });

function viewAt(address) {
  if (/^\d+$/.test(address)) {
    return newView(async (offset) => {
      const body = await ask(`api/items/${address}/neighbors?k=${PAGE}&offset=${offset}`);
      const caption = `Nearest to ${body.query.path}`;
      return { entries: body.results, more: body.more, caption };
    }, imageUrl(address));
  }
  if (address === "duplicates") return { ...newView(duplicates), isLive: true };
  if (address.startsWith("upload-")) return uploadView(keptUpload(address));
  return newView(async () => ({ entries: (await about).sample, more: false, caption: "From the index" }));
}

// Gives more than `shown` groups, as they are now, if there are so many.
async function duplicates(shown, report) {
  const entries = [];
  for (;;) {
    const page = await pageOfDuplicates(entries.length, report);
    entries.push(...page.entries);
    if (!page.more || entries.length > shown) return { ...page, entries };
  }
}

async function pageOfDuplicates(offset, report) {
  const request = () => ask(`api/duplicates?k=${PAGE}&offset=${offset}&wait=false`);
  let body = await request();
  for (let pause = 100; body.checking; pause = Math.min(2 * pause, 1000)) {
    const { activity, done, total } = body.checking;
    const place = `${activity} ${done.toLocaleString("en")} of ${counted(total, "picture")}`;
    report(`Checking for copies: ${place}. You can search meanwhile.`);
    await new Promise((resume) => setTimeout(resume, pause));
    body = await request();
  }
  const entries = body.groups.map((members, n) => {
    const state = body.freed[n] ? `frees ${size(body.freed[n])}` : "frees nothing";
    return { members, heading: `Group ${offset + n + 1}: ${state}` };
  });
  const groups = counted(body.count, "group");
  const summary = `${groups} of copies. Deleting the extras would free ${size(body.freed_in_all)}.`;
  return { entries, more: body.more, caption: `${summary} ${body.left_out}`.trim() };
}

// `picture` is the promise of { name, bytes }, or of nothing if the browser no longer has them.
function uploadView(picture) {
  const view = newView(async (offset) => {
    const { name, bytes } = (await picture) ?? {};
    if (!bytes) throw new Error("This browser no longer has that picture. Choose it again.");
    const body = await ask(`api/search?k=${PAGE}&offset=${offset}`, { method: "POST", body: bytes });
    if (!view.preview) loadPreview(view, bytes);
    return { entries: body.results, more: body.more, caption: `Nearest to ${name}` };
  });
  return view;
}

// The server makes the preview, since few browsers show HEIC or TIFF.
async function loadPreview(view, bytes) {
  const response = await fetch("api/preview", { method: "POST", body: bytes }).catch(() => undefined);
  if (!response?.ok) return;
  view.preview = URL.createObjectURL(await response.blob());
  if (view === current) showPreview(view);
}

function showPreview({ preview }) {
  element("query").hidden = !preview;
  if (preview) element("query").src = preview;
}

// The bytes are read at once, since the file may be renamed before more results are asked for.
function upload(file) {
  if (!file) return;
  const address = `upload-${Date.now()}`;
  const picture = file.arrayBuffer().then((bytes) => ({ name: file.name, bytes }));
  picture.then((read) => keepUpload(address, read));
  views.set(address, uploadView(picture));
  location.hash = address;
}

const whyUnseen = () =>
  fetch("api/index").then(
    () => "The file has gone",
    () => "The server does not answer",
  );

function card({ id, path, likeness, distance, detail_distance: detail, ...copy }) {
  const item = element("card").content.firstElementChild.cloneNode(true);
  const write = (part, text) => (item.querySelector(part).textContent = text);
  Object.assign(item.querySelector("a"), { href: `#${id}`, title: path });
  item.querySelector("img").addEventListener("error", async ({ target }) => {
    const reason = { className: "gone", textContent: await whyUnseen() };
    target.replaceWith(Object.assign(document.createElement("span"), reason));
  });
  item.querySelector("img").src = imageUrl(id);
  write(".name", path);
  if (likeness !== undefined) {
    write(".headline", `likeness ${likeness.toFixed(3)}`);
    write(".distance", `distance ${distance}${detail === undefined ? "" : `, detail ${detail}`}`);
  }
  if (copy.kind) {
    item.className = copy.extra ? "extra" : copy.kind;
    write(".headline", copy.label + (copy.extra ? " (extra)" : ""));
    if (copy.kind === "identical" && !copy.extra) {
      write(".distance", copy.link ? "No extra: it is a link" : "No extra: a link, a sidecar or a library needs it");
    }
  }
  if (copy.width) write(".facts", `${copy.width} × ${copy.height}\n${size(copy.bytes)}, ${copy.date}`);
  item.querySelector(".enlarge").addEventListener("click", () => enlarge(id, path));
  return item;
}

function append(entries) {
  for (const entry of entries) {
    if (!entry.members) {
      element("results").append(card(entry));
      continue;
    }
    const group = element("group").content.cloneNode(true);
    group.querySelector("h2").textContent = entry.heading;
    group.querySelector("ol").append(...entry.members.map(card));
    element("groups").append(group);
  }
}

function show(entries) {
  for (const list of ["results", "groups"]) element(list).replaceChildren();
  append(entries);
}

function describe({ loading, failure, caption, more, entries }) {
  element("status").textContent = failure ?? caption ?? "Searching…";
  element("status").classList.toggle("error", Boolean(failure));
  if (failure) element("status").scrollIntoView({ block: "nearest" });
  Object.assign(element("more"), { hidden: !more || !entries.length, ariaBusy: Boolean(loading) });
}

// `earlier` is an earlier visit to a live view, whose length and place this one restores.
async function extend(view, earlier) {
  if (view.loading) return;
  describe(Object.assign(view, { loading: true, failure: undefined }));
  const report = (caption) => {
    view.caption = caption;
    if (view === current) describe(view);
  };
  try {
    const shown = view.entries.length;
    const { entries, more, caption } = await view.page(earlier ? earlier.entries.length - 1 : shown, report);
    Object.assign(view, { more, caption, entries: view.isLive ? entries : [...view.entries, ...entries] });
    if (view === current) {
      (view.isLive ? show : append)(entries);
      if (earlier) {
        describe(view);
        scrollTo(0, earlier.scroll);
      }
      const list = element(view.isLive ? "groups" : "results");
      if (shown) list.children[shown]?.querySelector("a").focus({ preventScroll: true });
    }
  } catch (error) {
    view.failure = error.message;
  }
  view.loading = false;
  if (view === current) describe(view);
}

function route() {
  const address = location.hash.slice(1);
  if (current) current.scroll = scrollY;
  const earlier = views.get(address);
  if (!earlier || earlier.isLive) views.set(address, viewAt(address));
  current = views.get(address);
  element("view").close();
  showPreview(current);
  show(current.entries);
  describe(current);
  scrollTo(0, current.scroll);
  if (!current.entries.length) extend(current, earlier?.isLive ? earlier : undefined);
}

// The larger view is a step in the history, since on a phone Back is how one closes it.
function enlarge(id, path) {
  // A new element, since the old one would show its last picture until this one has arrived.
  const image = Object.assign(new Image(), { alt: "Loading…", src: `${imageUrl(id)}?size=1600` });
  image.addEventListener("load", () => (image.alt = path));
  image.addEventListener("error", async () => (image.alt = await whyUnseen()));
  element("view").querySelector("img").replaceWith(image);
  element("view").querySelector("span").textContent = path;
  history.pushState("enlarged", "");
  element("view").showModal();
}

about.then(({ count, bits, detail_bits: detail }) => {
  const each = detail ? `${bits} + ${detail}` : bits;
  const advice = detail ? "" : ". Run hhf index again to order them by likeness";
  element("about").textContent = `${counted(count, "picture")}, ${each} bits each${advice}`;
});
element("more").addEventListener("click", () => extend(current));
document.querySelector("nav a").addEventListener("click", ({ target }) => target.hash === location.hash && route());
let pressed; // a drag that selects the path may end outside the dialog, and must not close it
element("view").addEventListener("pointerdown", ({ target }) => (pressed = target));
element("view").addEventListener("click", ({ target }) => {
  if (target === element("view") && pressed === target) target.close();
});
element("view").addEventListener("close", () => history.state === "enlarged" && history.back());
element("query").addEventListener("error", ({ target }) => (target.hidden = true));
element("file").addEventListener("change", ({ target }) => {
  upload(target.files[0]);
  target.value = "";
});
for (const type of ["dragover", "dragleave", "drop"]) {
  addEventListener(type, (event) => {
    event.preventDefault();
    element("drop").classList.toggle("over", type === "dragover");
    if (type === "drop") upload(event.dataTransfer.files[0]);
  });
}
addEventListener("paste", (event) => upload(event.clipboardData.files[0]));
addEventListener("popstate", () => element("view").close());
addEventListener("hashchange", route);
history.scrollRestoration = "manual";
history.replaceState(null, "");
route();
