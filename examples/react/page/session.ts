import type { Role } from '../shared/model.js';

/** Each tab has its own, so two tabs can try two roles. */
export const session = {
  token: sessionStorage.getItem('token'),
  role: sessionStorage.getItem('role'),
};

export async function signIn(role: Role): Promise<void> {
  const response = await fetch(`/demo-sign-in/${role}`, { method: 'POST' });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  sessionStorage.setItem('token', await response.text());
  sessionStorage.setItem('role', role);
  location.replace('/');
}

export function signOut({ expired = false } = {}): void {
  sessionStorage.removeItem('token');
  location.replace(expired ? '/?expired' : '/');
}
