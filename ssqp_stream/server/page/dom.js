// Changes the page in place, so that scrolling, focus and a selection outlast an update.
// Names come from users' data, so they are only ever set as text.

export const byId = (id) => document.getElementById(id);

// What the reader has selected stays as it is, so that it can be copied.
let selected = null;
document.addEventListener("selectionchange", () => {
  const selection = getSelection();
  selected = selection.isCollapsed || !selection.rangeCount ? null : selection.getRangeAt(0);
});
const isSelected = (node) => selected?.intersectsNode(node);

export function setText(node, text, className = node.className) {
  if (node.textContent !== text && !isSelected(node)) node.textContent = text;
  if (node.className !== className) node.className = className;
}

export function setHidden(node, hidden) {
  if (node.hidden !== hidden) node.hidden = hidden;
}

// Shows or hides the card around an element, and says which.
export function card(id, shown) {
  setHidden(byId(`${id}-card`), !shown);
  return Boolean(shown);
}

// Gives `parent` a child for each item. `make` is called only for a key that it has no child for.
export function setChildren(parent, items, keyOf, make, update) {
  const old = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  const keys = items.map(keyOf);
  const kept = new Set(keys);
  for (const [key, child] of old) {
    if (kept.has(key)) continue;
    watcher.unobserve(child);
    child.remove();
  }
  let next = parent.firstElementChild;
  items.forEach((item, place) => {
    let child = old.get(keys[place]);
    if (!child) {
      child = make(item);
      child.dataset.key = keys[place];
    }
    if (child === next) next = next.nextElementSibling;
    // Moving an element would take its focus or its selection.
    else if (!isSelected(child) && !child.contains(document.activeElement)) parent.insertBefore(child, next);
    update(child, item, place);
  });
}

// A cell is its text, or {text, tone, swatch, pressed}. One that has `pressed` is a button.
function setCell(node, cell, isNumber) {
  const { text, tone = "", swatch, pressed } = typeof cell === "string" ? { text: cell } : cell;
  const className = isNumber ? `number ${tone}` : tone;
  if (pressed !== undefined) {
    const button = node.firstElementChild ?? node.appendChild(document.createElement("button"));
    setText(button, text);
    if (button.ariaPressed !== String(pressed)) button.ariaPressed = String(pressed);
    return;
  }
  setText(node, text, className);
  if (node.dataset.swatch === swatch) return;
  if (swatch) node.dataset.swatch = swatch;
  else delete node.dataset.swatch;
  node.style.setProperty("--swatch", swatch ?? "");
}

function setRow(row, tag, cells, words) {
  while (row.cells.length > cells.length) row.lastChild.remove();
  while (row.cells.length < cells.length) row.append(document.createElement(tag));
  cells.forEach((cell, column) => setCell(row.cells[column], cell, column >= words));
}

// Rows that are scrolled out of sight take turns to be updated, one in this many each time.
const TURNS = 8;
const turns = new Map();
const unseen = new WeakSet();
const watcher = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) {
    if (isIntersecting) {
      unseen.delete(target);
      target.update?.();
    } else unseen.add(target);
  }
});

function makeRow() {
  const row = document.createElement("tr");
  watcher.observe(row);
  return row;
}

// The first `words` columns are text, and tell the rows apart. The others are numbers.
export function setTable(id, headings, rows, { words = 1, keyColumns = words } = {}) {
  const body = byId(id);
  const head = body.previousElementSibling;
  setRow(head.rows[0] ?? head.insertRow(), "th", rows.length ? headings : [], words);
  const keyOf = (cells) => cells.slice(0, keyColumns).map((cell) => cell.text ?? cell).join("\n");
  const turn = ((turns.get(id) ?? 0) + 1) % TURNS;
  turns.set(id, turn);
  setChildren(body, rows, keyOf, makeRow, (row, cells, place) => {
    row.update = () => setRow(row, "td", cells, words);
    if (!unseen.has(row) || place % TURNS === turn) row.update();
  });
}
