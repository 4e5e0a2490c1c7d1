import type { Span } from './backup.ts'

type Times = Pick<Span, 'from' | 'until'>

export function isInSpan(at: string, { from, until }: Times): boolean {
  return Date.parse(from) <= Date.parse(at) && Date.parse(at) <= Date.parse(until)
}

/** Joins the spans that overlap, and returns them oldest first. */
export function mergeSpans(spans: readonly Times[]): Times[] {
  const merged: Times[] = []
  for (const { from, until } of spans.toSorted((a, b) => Date.parse(a.from) - Date.parse(b.from))) {
    const last = merged.at(-1)
    if (!last || !isInSpan(from, last)) merged.push({ from, until })
    else if (!isInSpan(until, last)) last.until = until
  }
  return merged
}

/** Names the moments nearest to one that lies in no span. */
export function describeNearest(at: string, spans: readonly Times[]): string {
  const merged = mergeSpans(spans)
  const before = merged.findLast(({ until }) => Date.parse(until) < Date.parse(at))?.until
  const after = merged.find(({ from }) => Date.parse(from) > Date.parse(at))?.from
  if (before && after) return `It lies in a gap. The nearest moments that work are ${before} and ${after}.`
  if (before) return `The latest moment that works is ${before}.`
  if (after) return `The earliest moment that works is ${after}.`
  return 'No running PBS holds its log. Only a database that streams has one, and "slapstack backup list" shows its other backups.'
}
