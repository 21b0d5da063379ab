/**
 * Whether `wirepeer` is dist/browser in this run. That build treats a `ws` socket as a standard
 * one, and pauses no socket, so the tests of those things skip it.
 */
export const isBrowserBuild = !!process.env.BROWSER_BUILD;
