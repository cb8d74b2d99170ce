// Each view has an address: #12 for an item, #upload-3, #duplicates, or none for the start.
// Views are remembered, so that Back returns to the same results at the same place.
const PAGE = 24;
const element = (id) => document.getElementById(id);
const imageUrl = (id) => `api/items/${id}/image`;
const views = new Map();
let current; // answers may arrive after another view has opened, and are then only stored

async function ask(url, options) {
  const response = await fetch(url, options);
  const body = await response.json();
  if (!response.ok) throw new Error(body.detail);
  return body;
}

const about = ask("api/index");

// `page(offset)` gives { entries, more, caption }. An entry is an item, or a group of items.
const newView = (page, preview) => ({ page, preview, entries: [], more: true, scroll: 0 });

function viewAt(address) {
  if (/^\d+$/.test(address)) {
    return newView(async (offset) => {
      const body = await ask(`api/items/${address}/neighbors?k=${PAGE}&offset=${offset}`);
      const caption = `Nearest to item ${address}, ${body.query.path}`;
      return { entries: body.results, more: body.more, caption };
    }, imageUrl(address));
  }
  if (address === "duplicates") {
    return newView(async (offset) => {
      const { groups, count, more } = await ask(`api/duplicates?k=${PAGE}&offset=${offset}`);
      const caption = `${count.toLocaleString("en")} group${count === 1 ? "" : "s"} of near-copies`;
      return { entries: groups, more, caption };
    });
  }
  return newView(async () => ({ entries: (await about).sample, more: false, caption: "From the index" }));
}

function upload(file) {
  if (!file) return;
  const address = `upload-${Date.now()}`;
  const page = async (offset) => {
    const body = await ask(`api/search?k=${PAGE}&offset=${offset}`, { method: "POST", body: file });
    return { entries: body.results, more: body.more, caption: `Nearest to ${file.name}` };
  };
  views.set(address, newView(page, URL.createObjectURL(file)));
  location.hash = address;
}

function card({ id, path, distance, detail_distance: detail }) {
  const item = element("card").content.cloneNode(true);
  Object.assign(item.querySelector("a"), { href: `#${id}`, title: path });
  item.querySelector("img").src = imageUrl(id);
  item.querySelector(".name").textContent = path;
  if (distance !== undefined) {
    const finer = detail === undefined ? "" : `, detail ${detail}`;
    item.querySelector(".distance").textContent = `distance ${distance}${finer}`;
  }
  item.querySelector(".enlarge").addEventListener("click", () => enlarge(id, path));
  return item;
}

function append(entries) {
  for (const entry of entries) {
    if (!Array.isArray(entry)) {
      element("results").append(card(entry));
      continue;
    }
    const group = Object.assign(document.createElement("ol"), { className: "cards" });
    group.append(...entry.map(card));
    element("groups").append(group);
  }
}

function describe({ loading, failure, caption, more, entries }) {
  element("status").textContent = failure ?? caption ?? "Searching…";
  element("status").classList.toggle("error", Boolean(failure));
  Object.assign(element("more"), { hidden: !more || !entries.length, disabled: Boolean(loading) });
}

async function extend(view) {
  if (view.loading) return;
  describe(Object.assign(view, { loading: true, failure: undefined }));
  try {
    const { entries, more, caption } = await view.page(view.entries.length);
    Object.assign(view, { more, caption }).entries.push(...entries);
    if (view === current) append(entries);
  } catch (error) {
    view.failure = error.message;
  }
  view.loading = false;
  if (view === current) describe(view);
}

function route() {
  const address = location.hash.slice(1);
  if (current) current.scroll = scrollY;
  if (!views.has(address)) views.set(address, viewAt(address));
  current = views.get(address);
  element("view").close();
  element("query").hidden = !current.preview;
  if (current.preview) element("query").src = current.preview;
  for (const list of ["results", "groups"]) element(list).replaceChildren();
  append(current.entries);
  describe(current);
  scrollTo(0, current.scroll);
  if (!current.entries.length) extend(current);
}

// The larger view is a step in the history, since on a phone Back is how one closes it.
function enlarge(id, path) {
  element("view").querySelector("img").src = `${imageUrl(id)}?size=1600`;
  element("view").querySelector("span").textContent = path;
  history.pushState("enlarged", "");
  element("view").showModal();
}

about.then(({ count, bits, detail_bits: detail }) => {
  const each = detail ? `${bits} + ${detail}` : bits;
  const advice = detail ? "" : ". Run hhf index again to order them by likeness";
  element("about").textContent = `${count.toLocaleString("en")} pictures, ${each} bits each${advice}`;
});
element("more").addEventListener("click", () => extend(current));
element("view").addEventListener("click", ({ target }) => target === element("view") && target.close());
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
