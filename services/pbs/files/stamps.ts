import type { BigIntStats } from 'node:fs'
import { SECOND, sleep } from '#runtime/time'

/** A file system's clock moves in ticks of up to 10 ms. */
export const TICK_MS = 15
/** That of a file system which keeps no fractions of a second. */
const COARSE_TICK_MS = 2 * SECOND
export const NS_PER_MS = 1_000_000n
export const NS_PER_SECOND = 1_000_000_000n

/** It differs after every change to a file, since no program can set a ctime. */
export function stampOf({ ino, size, mtimeNs, ctimeNs }: BigIntStats): string {
  return `${ino}:${size}:${mtimeNs}:${ctimeNs}`
}

/** Two changes within one tick get the same ctime. So a stamp stands for a content only if that is read after this. */
export async function outlastTick(ctimeNs: bigint): Promise<void> {
  const tick = ctimeNs % NS_PER_SECOND === 0n ? COARSE_TICK_MS : TICK_MS
  const age = Date.now() - Number(ctimeNs / NS_PER_MS)
  if (Math.abs(age) < tick) await sleep(tick - age)
}
