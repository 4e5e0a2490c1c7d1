import type { Version } from '#types/backup'

export const RSYNC_PATH = '/v1/rsync/'
/** What a backup keeps: folders, symbolic and hard links, modes, times and holes. */
export const EXACTLY = '-rlHptS'
/** Compares times to the nanosecond, or a change of the same size in the same second is missed. */
export const FINE_TIMES = '--modify-window=-1'
const SMALLEST_BLOCK = 2048
const LARGEST_BLOCK = 128 * 1024
const MOST_BLOCKS = 2 ** 19

/** Small blocks make small differences. But rsync holds about 60 bytes for each, so their number is capped. */
export function blockSizeFor(...versions: Version[]): string {
  const largest = Math.max(...versions.map((version) => version.largest))
  return `--block-size=${Math.min(LARGEST_BLOCK, Math.max(SMALLEST_BLOCK, Math.ceil(largest / MOST_BLOCKS)))}`
}
