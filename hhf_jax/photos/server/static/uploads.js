// The last few uploaded pictures, kept in this browser so that a reload can search with them again.
const KEPT = 10;

const result = (request) =>
  new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });

async function store(mode) {
  const opening = indexedDB.open("hhf");
  opening.onupgradeneeded = () => opening.result.createObjectStore("uploads");
  return (await result(opening)).transaction("uploads", mode).objectStore("uploads");
}

export async function keepUpload(address, picture) {
  const uploads = await store("readwrite");
  uploads.put(picture, address);
  const addresses = await result(uploads.getAllKeys()); // they sort by their time
  for (const old of addresses.slice(0, -KEPT)) uploads.delete(old);
}

export async function keptUpload(address) {
  return result((await store("readonly")).get(address));
}
