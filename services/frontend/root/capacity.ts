/** A node gets all sites in one request to the master, which takes 32 MiB with its quotes escaped. */
export const ROOM_FOR_SERVED = 12 * 1024 * 1024
/** The names of sites that are not served have room of their own, so that they crowd out none that is. */
export const ROOM_FOR_SUSPENDED = 2 * 1024 * 1024

/** The JSON reader also limits the number of values, so each counts as some more characters. */
export function roomFor(text: string): number {
  return text.length + 12 * (text.match(/[,[{]/g)?.length ?? 0)
}

/** Those that do not fit. The largest go first, so that one tenant cannot fill the frontend with a few of them. */
export function excessOf<T>(items: readonly T[], roomOf: (item: T) => number, limit: number): Set<T> {
  const sized = items.map((item) => ({ item, room: roomOf(item) }))
  const excess = new Set<T>()
  let total = sized.reduce((sum, { room }) => sum + room, 0)
  if (total <= limit) return excess
  for (const { item, room } of sized.reverse().sort((a, b) => b.room - a.room)) {
    if (total <= limit) break
    excess.add(item)
    total -= room
  }
  return excess
}
