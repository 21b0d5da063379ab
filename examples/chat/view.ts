const MAX_ROWS = 200;

export function byId<T extends HTMLElement = HTMLElement>(id: string): T {
  return document.getElementById(id) as T;
}

/** Strings among the children become text nodes, never markup. */
export function element(tag: string, className: string, ...children: (Node | string)[]): Element {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/** Adds a row to a list, and scrolls to it. */
export function append(id: string, row: Element): void {
  const list = byId(id);
  list.append(row);
  if (list.children.length > MAX_ROWS) list.firstElementChild?.remove();
  list.scrollTop = list.scrollHeight;
}

export function ask(question: string, signal: AbortSignal): Promise<boolean> {
  const dialog = byId<HTMLDialogElement>('dialog');
  byId('question').textContent = question;
  dialog.returnValue = '';
  dialog.showModal();
  signal.addEventListener('abort', () => dialog.close());
  return new Promise((resolve) => {
    dialog.addEventListener('close', () => resolve(dialog.returnValue === 'yes'), { once: true });
  });
}
