import { type ReactNode, useEffect, useRef } from 'react';
import { Upload } from 'wirepeer';
import { type Column, COLUMNS, formatDay, type Task } from '../shared/model.js';
import { usePeer } from './hooks.js';
import { Icon, IconButton } from './icons.js';

interface Props {
  task: Task;
  /** How much of an upload the server has taken, from 0 to 1. */
  progress: number | undefined;
  setProgress(progress: number | undefined): void;
  run(action: Promise<unknown>): void;
}

const formatSize = (bytes: number): string =>
  bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`;

/** A moved card is mounted anew in its next column, and takes the keyboard's focus along. */
let lastMoved: string | undefined;

export function Card({ task, progress, setProgress, run }: Props): ReactNode {
  const peer = usePeer();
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

  function upload(chosen: File): Promise<void> {
    setProgress(0);
    const file = new Upload(chosen, { onProgress: (sent) => setProgress(sent / chosen.size || 0) });
    return peer.remote.attachments.upload({ id, file }).finally(() => setProgress(undefined));
  }

  async function download(name: string): Promise<void> {
    const chunks = [];
    for await (const chunk of peer.stream('attachments.download', { id })) chunks.push(chunk);
    // With this type the browser saves the file, and never runs it as a page of ours.
    const href = URL.createObjectURL(new Blob(chunks, { type: 'application/octet-stream' }));
    Object.assign(document.createElement('a'), { href, download: name }).click();
    URL.revokeObjectURL(href);
  }

  return (
    <li ref={card} tabIndex={-1}>
      <h3>{title}</h3>
      {attachment && (
        <button className="attachment" onClick={() => run(download(attachment.name))}>
          <Icon name="download" />
          <span>{attachment.name}</span>
          <small>{formatSize(attachment.size)}</small>
        </button>
      )}
      {progress !== undefined && (
        <label className="attachment">
          Uploading <progress value={progress} /> <small>{Math.round(progress * 100)}%</small>
        </label>
      )}
      <footer>
        <span className={`role ${author}`}>{author}</span>
        {due && <time dateTime={due.toISOString()}>{formatDay(due)}</time>}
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
        disabled={progress !== undefined}
        onChange={({ target }) => {
          if (target.files?.[0]) run(upload(target.files[0]));
          target.value = '';
        }}
      />
    </li>
  );
}
