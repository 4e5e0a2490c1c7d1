import type { BigIntStats } from 'node:fs'
import { SECOND, sleep } from '#runtime/time'

/** A file system's clock moves in ticks of up to 10 ms. */
export const TICK_MS = 15
/** This is the tick of a file system that keeps no fractions of a second. */
const COARSE_TICK_MS = 2 * SECOND
export const NS_PER_MS = 1_000_000n
export const NS_PER_SECOND = 1_000_000_000n

/** A stamp is a summary of a file's metadata. It differs after every change, since no program can set a ctime. */
export function stampOf({ ino, size, mtimeNs, ctimeNs }: BigIntStats): string {
  return `${ino}:${size}:${mtimeNs}:${ctimeNs}`
}

/**
 * Waits until the tick of the given ctime is over. Two changes within one tick get the same ctime, so a stamp
 * identifies a file's content only if the content was read after this wait.
 */
export async function waitForNextTick(ctimeNs: bigint): Promise<void> {
  const tick = ctimeNs % NS_PER_SECOND === 0n ? COARSE_TICK_MS : TICK_MS
  const age = Date.now() - Number(ctimeNs / NS_PER_MS)
  if (Math.abs(age) < tick) await sleep(tick - age)
}
