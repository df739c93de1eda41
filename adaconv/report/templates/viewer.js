// Enlarges a sample, steps through its frames, and keeps the list of those that are marked as bad.
const element = (id) => document.getElementById(id);
const viewer = element("viewer");
const samples = [...document.querySelectorAll("button.clip")];
const storageKey = element("marks").dataset.storage;
const marked = new Set();
let sample;
let frame = 0;

function frameCount() {
  return Number(sample.style.getPropertyValue("--frames"));
}

function showFrame(number) {
  frame = (number + frameCount()) % frameCount();
  const strip = sample.querySelector("img");
  const canvas = viewer.querySelector("canvas");
  canvas.width = strip.naturalWidth / frameCount();
  canvas.height = strip.naturalHeight;
  canvas.getContext("2d").drawImage(strip, -frame * canvas.width, 0);
  element("frame").textContent = `frame ${frame + 1} of ${frameCount()}, kept in this page at ${canvas.width}x${canvas.height}`;
}

function showSample(button) {
  if (!button) return;
  sample = button;
  const video = button.closest("details");
  if (video) video.open = true;
  element("title").textContent = video ? video.querySelector("summary").firstChild.textContent : button.parentElement.title;
  element("id").textContent = button.dataset.id;
  element("measures").textContent = button.dataset.measures;
  showFrame(0);
  showMarks();
}

function showMarks() {
  for (const button of samples) button.classList.toggle("marked", marked.has(button.dataset.id));
  element("mark").setAttribute("aria-pressed", marked.has(sample?.dataset.id));
  element("marks").hidden = !marked.size;
  element("count").textContent = `${marked.size} marked as bad`;
  element("save").href = element("download").href = "data:text/plain," + encodeURIComponent([...marked].map((id) => id + "\n").join(""));
}

// A browser may forbid storage. The marks then last until the page is closed.
function loadMarks() {
  try {
    const ids = JSON.parse(localStorage.getItem(storageKey)) ?? [];
    marked.clear();
    for (const id of ids) marked.add(id);
  } catch {}
  showMarks();
}

function storeMarks() {
  try {
    localStorage.setItem(storageKey, JSON.stringify([...marked]));
  } catch {}
  showMarks();
}

function toggleMark() {
  if (!marked.delete(sample.dataset.id)) marked.add(sample.dataset.id);
  storeMarks();
}

function save() {
  if (marked.size) element("download").click();
}

const actions = {
  ArrowLeft: () => showFrame(frame - 1),
  ArrowRight: () => showFrame(frame + 1),
  ArrowUp: () => showSample(samples[samples.indexOf(sample) - 1]),
  ArrowDown: () => showSample(samples[samples.indexOf(sample) + 1]),
  x: toggleMark,
  X: toggleMark,
  s: save,
  S: save,
  Escape: () => viewer.close(),
};

for (const button of samples) {
  button.addEventListener("click", () => {
    showSample(button);
    viewer.showModal();
  });
}
for (const button of viewer.querySelectorAll("button")) button.addEventListener("click", actions[button.dataset.key]);
viewer.querySelector("canvas").addEventListener("click", actions.ArrowRight);
viewer.addEventListener("close", () => sample.focus());
document.addEventListener("keydown", (event) => {
  if (!viewer.open || !actions[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  actions[event.key]();
});
element("clear").addEventListener("click", () => {
  if (!confirm(`Forget all ${marked.size} marks?`)) return;
  marked.clear();
  storeMarks();
});
addEventListener("storage", loadMarks); // another page of this dataset has changed them
loadMarks();
