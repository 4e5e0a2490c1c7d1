export type Query = Record<string, string | number | boolean | undefined>

/** Builds a path of the master's REST API. Query values that are undefined are left out. */
export function apiPath(segments: string[], query: Query = {}): string {
  const given = Object.entries(query).flatMap(([key, value]) => (value === undefined ? [] : [[key, String(value)]]))
  const search = given.length > 0 ? `?${new URLSearchParams(Object.fromEntries(given))}` : ''
  return `/v1/${segments.map(encodeURIComponent).join('/')}${search}`
}
