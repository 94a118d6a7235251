// Builds the page from text nodes only, so that no name or message is ever read as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// Unchanged text is left alone: it stays selected, and screen readers stay quiet.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Shows `items` in order and keeps the nodes of those already there, and with them the focus.
// `create` returns { node, update?, remove? }.
export function keyedList(parent, keyOf, create) {
  let rows = new Map();
  return (items) => {
    const before = rows;
    rows = new Map(items.map((item) => [keyOf(item), before.get(keyOf(item)) ?? create(item)]));
    for (const [key, row] of before) {
      if (rows.has(key)) continue;
      row.remove?.();
      row.node.remove();
    }
    let place = parent.firstChild;
    for (const { node } of rows.values()) {
      if (node === place) place = place.nextSibling;
      else parent.insertBefore(node, place);
    }
    for (const item of items) rows.get(keyOf(item)).update?.(item);
  };
}

// The options stay as they are while the names do, so that an open list is not closed.
export function offer(select, first, names) {
  if (select.dataset.names === (select.dataset.names = JSON.stringify(names))) return;
  const chosen = select.value;
  select.replaceChildren(new Option(first, ""));
  select.append(...names.map((name) => new Option(name, name, false, name === chosen)));
}
