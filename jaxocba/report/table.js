// Sorts all the scenarios, and shows a page of them. Values only ever become text nodes.
"use strict";
const get = (id) => document.getElementById(id);
const { columns, across, page } = JSON.parse(get("data").textContent);
const heads = [...get("rows").tHead.rows[0].cells];
const count = columns[0].values.length;
const alphabet = new Intl.Collator(undefined, { numeric: true });
let order, first;
let sorted = -1;
let reversed = false;

const text = (column, row) => String(column.levels?.[column.values[row]] ?? column.values[row]);

function compare(a, b) {
  if (typeof a !== typeof b) return typeof a === "number" ? -1 : 1;
  return typeof a === "number" ? a - b : alphabet.compare(a, b);
}

function show(start) {
  first = start;
  const rows = order.slice(first, first + page).map((row) => {
    const others = columns.slice(across).map((column) => `${column.name} = ${text(column, row)}`);
    const line = document.createElement("tr");
    heads.forEach((head, place) => {
      const cell = line.insertCell();
      cell.dataset.name = head.textContent;
      cell.textContent = place < across ? text(columns[place], row) : others.join(", ");
    });
    return line;
  });
  get("rows").tBodies[0].replaceChildren(...rows);
  const [from, to, all] = [first + 1, first + rows.length, count].map((x) => x.toLocaleString("en"));
  get("shown").textContent = `Rows ${from} to ${to} of ${all}`;
  get("back").disabled = first === 0;
  get("on").disabled = first + page >= count;
}

function sort(place, backward) {
  [sorted, reversed] = [place, backward];
  order = Array.from({ length: count }, (_, row) => row);
  const values = columns[sorted]?.values;
  if (values) order.sort((a, b) => compare(values[a], values[b]));
  if (reversed) order.reverse();
  heads.forEach((head, i) => {
    const chosen = i === sorted && i < across;
    head.setAttribute("aria-sort", chosen ? (reversed ? "descending" : "ascending") : "none");
  });
  get("sort").value = sorted;
  show(0);
}

heads.slice(0, across).forEach((head, place) => {
  const button = document.createElement("button");
  button.append(...head.childNodes);
  button.onclick = () => sort(place, place === sorted && !reversed);
  head.replaceChildren(button);
});
get("sort").onchange = () => sort(Number(get("sort").value), false);
get("reverse").onclick = () => sort(sorted, !reversed);
get("back").onclick = () => show(first - page);
get("on").onclick = () => show(first + page);
get("controls").hidden = false;
sort(-1, false);
