/** A node gets all sites in one request to the master, which takes 32 MiB with its quotes escaped. */
export const MAX_SERVED_SIZE = 12 * 1024 * 1024
/** The names of sites that are not served have a limit of their own, so that they crowd out no served site. */
export const MAX_SUSPENDED_SIZE = 2 * 1024 * 1024

/**
 * Returns the size that a JSON text counts for. The JSON reader also limits the number of values, so each value adds
 * some.
 */
export function chargedSize(text: string): number {
  return text.length + 12 * (text.match(/[,[{]/g)?.length ?? 0)
}

/**
 * Returns the items that do not fit. The largest go first, so that one tenant cannot fill the frontend with a few
 * sites.
 */
export function excessOf<T>(items: readonly T[], sizeOf: (item: T) => number, limit: number): Set<T> {
  const sized = items.map((item) => ({ item, size: sizeOf(item) }))
  const excess = new Set<T>()
  let total = sized.reduce((sum, { size }) => sum + size, 0)
  if (total <= limit) return excess
  for (const { item, size } of sized.reverse().sort((a, b) => b.size - a.size)) {
    if (total <= limit) break
    excess.add(item)
    total -= size
  }
  return excess
}
