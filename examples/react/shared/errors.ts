import { defineError } from 'wirepeer';
import type { Column } from './model.js';

export const ReadOnly = defineError(403, 'Guests cannot change the board');
export const NotFound = defineError(404, 'That is no longer on the board');
export const ColumnFull = defineError<{ column: Column; limit: number }>(409, 'The column is full');
