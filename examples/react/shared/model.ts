export const ROLES = ['design', 'engineering', 'support', 'guest'] as const;
export const COLUMNS = ['To do', 'Doing', 'Done'] as const;

export type Role = (typeof ROLES)[number];
export type Column = (typeof COLUMNS)[number];

export const COLUMN_LIMITS: Record<Column, number> = { 'To do': 100, Doing: 3, Done: 100 };
export const MAX_TITLE_LENGTH = 120;
export const MAX_FILE_BYTES = 1_000_000;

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
