// Every string from the server goes into the page as a text node, through el().
export function el(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

export const words = (name) => name.replaceAll("_", " ");
export const pill = (tone, text) => el("span", `pill ${tone}`, text);
export const dim = (text) => el("span", "dim", text);
export const yesNo = (yes) => (yes ? "yes" : dim("no"));
export const prose = (text) => text.split(/`([^`]+)`/).map((part, i) => (i % 2 ? el("code", "", part) : part));
export const notice = (tone, text) => el("p", `notice ${tone}`, ...prose(text));
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

export function duration(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 120) return `${seconds.toFixed(1)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

export function moment(time) {
  const date = new Date(time);
  if (isNaN(date)) return "";
  const day = date.toDateString() === new Date().toDateString() ? {} : { month: "short", day: "numeric" };
  return date.toLocaleString([], { ...day, hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" });
}

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(bytes || 1) / 10));
  return bytes ? `${+(bytes / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}` : "0";
}

// A column with nothing in it is left out. A phone shows no headings, so one that is `labelled` repeats its own in each cell.
export function table(columns, rows) {
  const cell = (column, row) => {
    const value = column.value(row), td = el("td", column.className, column.className === "name" ? el("div", "", value) : value);
    if (column.labelled) td.dataset.label = column.title.toLowerCase();
    return td;
  };
  const filled = columns.map((column) => ({ ...column, cells: rows.map((row) => cell(column, row)) }))
    .filter((column) => column.cells.some((td) => td.hasChildNodes()));
  return el("table", "",
    el("thead", "", el("tr", "", ...filled.map((column) => el("th", column.className, column.title)))),
    el("tbody", "", ...rows.map((_, i) => el("tr", "", ...filled.map((column) => column.cells[i])))));
}

// A button is known by its key, and the page finds what it does when it is pressed.
export function button(key, text, description) {
  const node = el("button", "", text);
  node.type = "button";
  node.dataset.key = key;
  node.setAttribute("aria-label", description);
  return node;
}

const shellWord = (word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`);

// command shows a command about a service, ready for a shell on the node that serves the page.
export function command(s, args) {
  const quoted = [...args, "--service", s.service, ...(s.file ? ["-c", s.file] : [])].map(shellWord), text = quoted.join(" ");
  const unbroken = quoted.flatMap((word, i) => [i && " ", /^--?[a-z]{1,12}$/.test(word) ? el("span", "flag", word) : word]);
  return el("div", "command", el("code", "", ...unbroken), button(`copy ${text}`, "Copy", `Copy ${text}`));
}

// update changes only what differs, so that a selection and the keyboard's focus outlast a poll.
export function update(parent, children) {
  const wanted = children.filter(Boolean), present = [...parent.childNodes];
  wanted.forEach((next, i) => {
    const old = present[i];
    if (!old) parent.append(next);
    else if (old.isEqualNode(next)) return;
    else if (old.nodeName !== next.nodeName || !next.dataset || old.dataset.key !== next.dataset.key) old.replaceWith(next);
    else {
      for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of next.attributes) {
        if (name === "style") old.style.cssText = value; // the policy forbids the attribute
        else old.setAttribute(name, value);
      }
      update(old, [...next.childNodes]);
    }
  });
  for (const extra of present.slice(wanted.length)) extra.remove();
}
