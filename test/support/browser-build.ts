/**
 * Whether `wirepeer` is dist/browser in this run. That build treats a `ws` socket as a standard
 * one, so the tests of what only `ws` can do skip it.
 */
export const isBrowserBuild = !!process.env.BROWSER_BUILD;
