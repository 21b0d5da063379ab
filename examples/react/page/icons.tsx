import type { ReactNode } from 'react';

const PATHS = {
  left: 'M13 8H3m4-4L3 8l4 4',
  right: 'M3 8h10M9 4l4 4-4 4',
  clip: 'M11.5 5v5.5a3.5 3.5 0 0 1-7 0V4.25a2.25 2.25 0 0 1 4.5 0V10a1 1 0 0 1-2 0V5.5',
  bin: 'M2.5 4.5h11M6 4.5v-2h4v2m-6 0 .5 9h7l.5-9',
  cross: 'M4 4l8 8m0-8-8 8',
  download: 'M8 2.5v7.5M5 7l3 3 3-3M3 13.5h10',
};

type Name = keyof typeof PATHS;

export function Icon({ name }: { name: Name }): ReactNode {
  return (
    <svg viewBox="0 0 16 16" aria-hidden>
      <path d={PATHS[name]} />
    </svg>
  );
}

export function IconButton(props: { name: Name; label: string; onClick(): void }): ReactNode {
  return (
    <button aria-label={props.label} title={props.label} onClick={props.onClick}>
      <Icon name={props.name} />
    </button>
  );
}
