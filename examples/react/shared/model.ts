export const ROLES = ['design', 'engineering', 'support', 'guest'] as const;
export const COLUMNS = ['To do', 'Doing', 'Done'] as const;

export type Role = (typeof ROLES)[number];
export type Column = (typeof COLUMNS)[number];

export const COLUMN_LIMITS: Record<Column, number> = { 'To do': 100, Doing: 3, Done: 100 };
export const MAX_TITLE_LENGTH = 120;
export const MAX_FILE_BYTES = 20_000_000;

/** What a page gets by signing in. Each sign-in is a new user. */
export interface Login {
  user: string;
  role: Role;
  token: string;
}

export interface Task {
  id: string;
  title: string;
  column: Column;
  author: Role;
  /** Midnight UTC of the day. */
  due: Date | null;
  attachment: { id: string; name: string; size: number } | null;
}

/** An item of the live feed. */
export type Change =
  | { type: 'snapshot'; tasks: Task[] }
  | { type: 'saved'; task: Task }
  | { type: 'removed'; id: string };

/** The methods that the server may call on a page. */
export interface PageApi {
  approve(params: { question: string }): boolean;
}

/** Applying a change twice does no harm, since a snapshot may already hold the next one. */
export function applyChange(tasks: Task[] = [], change: Change): Task[] {
  if (change.type === 'snapshot') return change.tasks;
  if (change.type === 'removed') return tasks.filter(({ id }) => id !== change.id);
  return [...tasks.filter(({ id }) => id !== change.task.id), change.task];
}

export const formatDay = (day: Date, locale?: string): string =>
  day.toLocaleDateString(locale, { day: 'numeric', month: 'short', timeZone: 'UTC' });
