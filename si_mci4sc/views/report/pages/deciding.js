// The reader's labels and decisions. Units go by their place in `given.ids`, and names are only ever set as text.
const stored = `si-mci4sc ${given.sorting.split("-")[0]}`;  // the same while only labels change
const status = document.getElementById("status");
const cards = [];
let edits = { labels: {}, decisions: {} };
let notice = "";

try {
  edits = { ...edits, ...JSON.parse(localStorage.getItem(stored)) };
} catch {
  notice = " This browser keeps nothing for the page, so save before you reload.";
}

// A label that a curation has changed since this page last kept its edits is newer than the page's own.
for (const unit of Object.keys(edits.labels)) {
  if (edits.before && edits.before[unit] !== given.labels[unit]) delete edits.labels[unit];
}

const nameOf = (proposal) => `${proposal.units} ${proposal.second}`;
const labelOf = (unit) => edits.labels[unit] ?? given.labels[unit];
const accepted = () => given.proposals.filter((proposal) => edits.decisions[nameOf(proposal)] === "accept");

function label(unit, word) {
  edits.labels[unit] = labelOf(unit) === word ? "" : word;
  if (labelOf(unit) === "noise") withdraw(accepted().filter((proposal) => proposal.units.includes(unit)));
}

// A unit cannot be split and merged, or either and removed, in one curation. The later choice stands.
function decide(proposal, word) {
  const wasChosen = edits.decisions[nameOf(proposal)] === word;
  if (!wasChosen && word === "accept") {
    const shares = (other) => other.units.some((unit) => proposal.units.includes(unit));
    withdraw(accepted().filter((other) => shares(other) && (other.second || proposal.second)));
    for (const unit of proposal.units) if (labelOf(unit) === "noise") edits.labels[unit] = "";
  }
  edits.decisions[nameOf(proposal)] = wasChosen ? "" : word;
}

function withdraw(proposals) {
  for (const proposal of proposals) edits.decisions[nameOf(proposal)] = "";
}

function mergedGroups() {
  let groups = [];
  for (const { units } of accepted().filter((proposal) => !proposal.second)) {
    const touched = groups.filter((group) => units.some((unit) => group.includes(unit)));
    groups = [...groups.filter((group) => !touched.includes(group)), [...new Set([...touched.flat(), ...units])]];
  }
  return groups;
}

function indicesOf(packed) {
  const bytes = atob(packed);
  return [...Array(8 * bytes.length).keys()].filter((index) => (bytes.charCodeAt(index >> 3) >> (index & 7)) & 1);
}

function curation() {
  const words = given.ids.map((_, unit) => labelOf(unit));
  const groups = mergedGroups();
  for (const group of groups) {  // a merged unit keeps only a label that all its members have
    const chosen = [...new Set(group.map((unit) => words[unit]).filter(Boolean))];
    if (chosen.length === 1) for (const unit of group) words[unit] = chosen[0];
  }
  const units = [...words.keys()].filter((unit) => words[unit] !== given.labels[unit]);
  const options = [...new Set(["good", "mua", "noise", ...words.filter(Boolean)])];
  return {
    format_version: "2",
    si_mci4sc_sorting: given.sorting,
    unit_ids: given.ids,
    label_definitions: { quality: { label_options: options, exclusive: true } },
    manual_labels: units.map((unit) => ({ unit_id: given.ids[unit], labels: { quality: [words[unit]].filter(Boolean) } })),
    removed: units.filter((unit) => words[unit] === "noise").map((unit) => given.ids[unit]),
    merges: groups.map((group) => ({ unit_ids: group.map((unit) => given.ids[unit]) })),
    splits: accepted()
      .filter((proposal) => proposal.second)
      .map(({ units, second }) => ({ unit_id: given.ids[units[0]], mode: "indices", indices: [indicesOf(second)] })),
  };
}

function show() {
  for (const card of cards) {
    for (const button of card.buttons) button.setAttribute("aria-pressed", card.chosen() === button.value);
  }
  const labelled = given.ids.filter((_, unit) => labelOf(unit) !== given.labels[unit]).length;
  const splits = accepted().filter((proposal) => proposal.second).length;
  status.textContent = `Labels: ${labelled}. Merges: ${accepted().length - splits}. Splits: ${splits}.${notice}`;
}

function keep() {
  try {
    localStorage.setItem(stored, JSON.stringify({ ...edits, before: given.labels }));
  } catch {
    notice = " This browser keeps nothing for the page, so save before you reload.";
  }
  show();
}

function save() {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([JSON.stringify(curation())], { type: "application/json" }));
  link.download = "curation.json";
  link.click();
}

function addCard(anchor, words, chosen, choose) {
  const article = document.getElementById(anchor);
  const row = Object.assign(document.createElement("span"), { className: "choices" });
  const buttons = words.map((word) => Object.assign(document.createElement("button"), { value: word, textContent: word }));
  for (const button of buttons) {
    button.addEventListener("click", () => {
      choose(button.value);
      keep();
    });
  }
  row.append(...buttons);
  article.querySelector("h3").append(row);
  article.tabIndex = -1;
  cards.push({ article, buttons, chosen });
}

given.proposals.forEach((proposal, index) => {
  const chosen = () => edits.decisions[nameOf(proposal)];
  addCard(`proposal-${index}`, ["accept", "reject"], chosen, (word) => decide(proposal, word));
});
given.ids.forEach((_, unit) => addCard(`unit-${unit}`, ["good", "mua", "noise"], () => labelOf(unit), (word) => label(unit, word)));
for (const link of document.querySelectorAll("a[data-unit]")) {
  link.textContent = `See unit ${given.ids[link.dataset.unit.split("-")[1]]}.`;
}

document.getElementById("save").addEventListener("click", save);
document.getElementById("clear").addEventListener("click", () => {
  if (!confirm("Clear all labels and decisions that were made on this page?")) return;
  edits = { labels: {}, decisions: {} };
  keep();
});
document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const place = cards.findIndex(({ article }) => article.contains(document.activeElement));
  const step = { j: 1, k: -1 }[event.key];
  if (step) {
    const { article } = cards[Math.min(Math.max(place + step, 0), cards.length - 1)];
    article.focus({ preventScroll: true });
    article.scrollIntoView();
  } else if (event.key === "s") {
    save();
  } else {
    cards[place]?.buttons.find((button) => button.value[0] === event.key)?.click();
  }
});
show();
