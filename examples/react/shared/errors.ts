import { defineError } from 'wirepeer';
import { type Column, MAX_FILE_BYTES } from './model.js';

export const ReadOnly = defineError(403, 'Guests cannot change the board');
export const NotFound = defineError(404, 'That is no longer on the board');
export const ColumnFull = defineError<{ column: Column; limit: number }>(409, 'The column is full');
export const Removed = defineError(410, 'You have been removed from the board');
export const TooLarge = defineError(413, `A file may be at most ${MAX_FILE_BYTES / 1e6} MB`);
