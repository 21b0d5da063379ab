import { applyPresence, connect, type PresenceMember } from 'wirepeer';
import type { ChatMessage, Guest } from './api.js';
import type { App } from './server.js';
import { append, ask, byId, element } from './view.js';

/** Tells the server which connection to cut. */
const tab = Math.random().toString(36).slice(2);
let myName = '';

function showMessage({ from, text }: ChatMessage): void {
  const kind = from === myName ? 'message mine' : 'message';
  append('messages', element('li', kind, element('b', '', from), element('span', '', text)));
}

function showNotice(text: string): void {
  append('messages', element('li', 'notice', text));
}

const showError = (error: Error): void => showNotice(error.message);

const peer = connect<App>(`/rpc?tab=${tab}`, {
  resume: true,
  methods: {
    welcome({ name, history }) {
      myName = name;
      byId('messages').replaceChildren();
      showNotice(`You joined as ${name}`);
      history.forEach(showMessage);
    },
    message: showMessage,
    cleared({ by }) {
      byId('messages').replaceChildren();
      showNotice(`${by} cleared the chat`);
    },
    confirm: ({ question }, { signal }) => ask(question, signal),
  },
});

async function showPresence(): Promise<void> {
  let members: PresenceMember<Guest>[] = [];
  for await (const change of peer.stream('here', undefined, { cursor: undefined })) {
    members = applyPresence(members, change);
    byId('presence').textContent = `Here: ${members.map(({ state }) => state.name).join(', ')}`;
  }
}

showPresence().catch(showError);
peer.on('state', (state) => (byId('state').textContent = byId('state').dataset.state = state));
peer.on('open', ({ resumed }) => resumed && showNotice('Resumed, with nothing lost'));
peer.on('frame', ({ direction, text }) => {
  append('frames', element('li', direction, text.slice(0, 400)));
});

byId('compose').addEventListener('submit', (event) => {
  event.preventDefault();
  const input = byId<HTMLInputElement>('text');
  const text = input.value.trim();
  input.value = '';
  if (!text) return;
  peer.remote.say({ text }).catch((error: Error) => {
    input.value ||= text;
    showError(error);
  });
});

byId('clear').addEventListener('click', () => {
  peer.request('clear', undefined, { timeout: Infinity }).catch(showError);
});

byId('cut').addEventListener('click', () => {
  fetch(`/cut?tab=${tab}`, { method: 'POST' }).catch(showError);
});

async function runJob(): Promise<void> {
  const [start, cancel] = [byId<HTMLButtonElement>('start'), byId<HTMLButtonElement>('cancel')];
  const controller = new AbortController();
  const { signal } = controller;
  cancel.onclick = () => controller.abort();
  [start.disabled, cancel.disabled] = [true, false];
  let received = 0;
  try {
    for await (const percent of peer.stream('work', undefined, { signal })) {
      byId<HTMLProgressElement>('progress').value = percent;
      byId('job').textContent = `${++received} of 100 items`;
    }
  } catch (error) {
    byId('job').textContent = signal.aborted ? 'Cancelled' : 'Failed';
    if (!signal.aborted) showError(error as Error);
  }
  [start.disabled, cancel.disabled] = [false, true];
}

byId('start').addEventListener('click', () => void runJob());
