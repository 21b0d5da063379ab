import { type ReactNode, useEffect, useRef } from 'react';
import { type Column, COLUMNS, type Task } from '../shared/model.js';
import { download, formatSize, upload } from './attachments.js';
import { Icon, IconButton } from './icons.js';
import { peer } from './peer.js';

const day = new Intl.DateTimeFormat(undefined, { day: 'numeric', month: 'short', timeZone: 'UTC' });

/** A moved card is mounted anew in its next column, and takes the keyboard's focus along. */
let lastMoved: string | undefined;

export function Card({
  task,
  run,
}: {
  task: Task;
  run(action: Promise<unknown>): void;
}): ReactNode {
  const { id, title, author, due, attachment } = task;
  const index = COLUMNS.indexOf(task.column);
  const [previous, next] = [COLUMNS[index - 1], COLUMNS[index + 1]];
  const card = useRef<HTMLLIElement>(null);
  const picker = useRef<HTMLInputElement>(null);

  useEffect(() => {
    if (lastMoved === id && document.activeElement === document.body) card.current?.focus();
  }, [id]);

  function move(column: Column): void {
    lastMoved = id;
    run(peer.remote.tasks.move({ id, column }));
  }

  return (
    <li ref={card} tabIndex={-1}>
      <h3>{title}</h3>
      {attachment && (
        <button className="attachment" onClick={() => run(download(id))}>
          <Icon name="download" />
          <span>{attachment.name}</span>
          <small>{formatSize(attachment.size)}</small>
        </button>
      )}
      <footer>
        <span className={`role ${author}`}>{author}</span>
        {due && <time dateTime={due.toISOString()}>{day.format(due)}</time>}
        <div className="actions">
          {previous && (
            <IconButton name="left" label={`Move to ${previous}`} onClick={() => move(previous)} />
          )}
          {next && <IconButton name="right" label={`Move to ${next}`} onClick={() => move(next)} />}
          <IconButton
            name="clip"
            label={attachment ? 'Replace the file' : 'Attach a file'}
            onClick={() => picker.current?.click()}
          />
          <IconButton
            name="bin"
            label="Delete"
            onClick={() => run(peer.remote.tasks.remove({ id }))}
          />
        </div>
      </footer>
      <input
        ref={picker}
        type="file"
        hidden
        onChange={({ target }) => {
          if (target.files?.[0]) run(upload(id, target.files[0]));
          target.value = '';
        }}
      />
    </li>
  );
}
