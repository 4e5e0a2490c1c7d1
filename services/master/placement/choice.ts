import { listFirst } from '../errors.ts'

/** The outcome of a placement: a choice, or why the instance must wait. No wider search could beat an ideal choice. */
export type Choice<T> = { chosen: T; isIdeal: boolean } | { waiting: string; isFull?: boolean }

/** Writes each reason once, after the names to which it applies. */
export function groupReasons(reasons: readonly (readonly [name: string, reason: string | undefined])[]): string {
  const groups = new Map<string | undefined, string[]>()
  for (const [name, reason] of reasons) {
    const names = groups.get(reason) ?? []
    groups.set(reason, names)
    names.push(name)
  }
  return [...groups].map(([reason, names]) => `${listFirst(names)}: ${reason}.`).join(' ')
}

/** Returns the item whose ranks are lowest, compared from the left. Of equal items, it returns the first. */
export function bestRanked<T>(items: readonly T[], ranks: (item: T) => number[]): T | undefined {
  const compare = (a: number[], b: number[]): number => a.map((rank, at) => rank - (b[at] ?? 0)).find(Boolean) ?? 0
  const ranked = items.map((item) => ({ item, ranks: ranks(item) }))
  return ranked.sort((a, b) => compare(a.ranks, b.ranks))[0]?.item
}
