// Runs in Chromium. Posts the outcome of each command, and gets the next one as the response. No
// request is open while a turn is timed.

/** By the path of its script. */
const clients = new Map();

async function obey({ script, command, settings }) {
  if (document.hidden) throw new Error('The page is hidden, so Chromium may throttle it');
  if (command !== 'connect') return clients.get(script)[command](settings);
  const { start } = await import(script);
  clients.set(script, await start(settings.url));
}

for (let outcome = {}; ;) {
  const response = await fetch('/next', { method: 'POST', body: JSON.stringify(outcome) });
  outcome = await obey(await response.json()).then(
    (result) => ({ result }),
    (error) => ({ error: error?.stack ?? String(error) }),
  );
}
